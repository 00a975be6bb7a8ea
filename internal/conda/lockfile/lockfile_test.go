package lockfile

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"

	"golang.org/x/text/encoding/unicode"

	"github.com/tufshard/tufshard/internal/base/fault"
)

var (
	sha, md = strings.Repeat("ab", 32), strings.Repeat("12", 16)
	filled  = strings.NewReplacer("URL", "https://conda.test/t/sesame/main/noarch/a-1%2B2-0.conda", "SHA", strings.ToUpper(sha), "MD", md)
)

func read(t *testing.T, content string) (*Lock, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "lock")
	if err := os.WriteFile(path, []byte(content), 0o644); err != nil {
		t.Fatal(err)
	}
	return Read(path)
}

func summary(l *Lock) string {
	var entries []string
	for _, e := range l.Entries {
		entries = append(entries, strings.Join([]string{e.Location.String(), e.Name, e.SHA256, e.MD5}, ","))
	}
	short := strings.NewReplacer("https://conda.test/main/noarch/a-1+2-0.conda", "URL", sha, "SHA", md, "MD")
	return fmt.Sprint(short.Replace(strings.Join(entries, " ")), " pypi:", l.PyPI, " source:", l.Source)
}

func TestEveryKindAsItIsSaved(t *testing.T) {
	for content, want := range map[string]string{
		"version: 4\npackages:\n- {kind: conda, name: A, url: URL, sha256: SHA, md5: MD}\n- {kind: pypi, url: x}\n":            "URL,a,SHA,MD pypi:1 source:0",
		"version: 6\npackages:\n- conda: URL\n  sha256: SHA\n- conda: ../source\n- conda: git+https://git.test/a\n- pypi: x\n": "URL,,SHA, pypi:1 source:2",
		"version: 6\npackages:\n- conda: URL?x/y\n":                                                      "URL,,, pypi:0 source:0",
		"version: 6\npackages:\n- {pypi: x, conda: URL}\n":                                               "URL,,, pypi:0 source:0",
		"version: 7\npackages:\n- conda: https://conda.test/a.zip\n- conda_source: a[1] @ a\n":           "https://conda.test/a.zip,,, pypi:0 source:1",
		"version: 7\npackages: []\npackage:\n- {manager: conda, url: URL}\n":                             "URL,,, pypi:0 source:0",
		"package:\n- {manager: conda, name: a, url: URL, hash: {md5: MD}}\n- manager: pip\nversion: 1\n": "URL,a,,MD pypi:1 source:0",
		"URL\n# a comment\n@EXPLICIT\n\n URL#MD \nURL#SHA\nURL#sha256:SHA":                               "URL,,, URL,,,MD URL,,SHA, URL,,SHA, pypi:0 source:0",
		"@EXPLICIT\n# hidden\rURL\n# hidden\u2028URL\n":                                                  "URL,,, URL,,, pypi:0 source:0",
	} {
		content = filled.Replace(content)
		utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(content)
		for _, saved := range []string{content, "\ufeff" + strings.ReplaceAll(content, "\n", "\r\n"), utf16} {
			if lock, err := read(t, saved); err != nil || summary(lock) != want {
				t.Errorf("%q gave %+v and %v, want %s", saved, lock, err, want)
			}
		}
	}
}

func TestWhatIsRefused(t *testing.T) {
	for content, want := range map[string]string{
		"":                                                                         "no pixi.lock",
		"URL\n":                                                                    "no pixi.lock",
		"name: env\ndependencies: [a]\n":                                           "no pixi.lock",
		"version: 7\n":                                                             "no pixi.lock",
		"version: 8\npackages: []\n":                                               "version 8",
		"version: 3\npackage: []\n":                                                "version 3",
		"version: 7\npackages: URL\n":                                              "line 2",
		"version: 7\npackages:\n- wheel: x\n":                                      "no known kind",
		"version: 5\npackages:\n- conda: URL\n":                                    "no known kind",
		"version: 1\npackage:\n- url: URL\n":                                       "manager",
		"version: 6\npackages:\n- conda: 'URL '\n":                                 "plain URL",
		"version: 6\npackages:\n- conda: \"URL\\tx\"\n":                            "plain URL",
		"version: 6\npackages:\n- conda: https:conda.test/a\n":                     "plain URL",
		"@EXPLICIT\nme:sesame@conda.test/noarch/a-1-0.conda":                       "plain URL",
		"version: 1\npackage:\n- {manager: pip, name: \"a\\nURL\"}\n":              "line break",
		"version: 7\n!!binary cGFja2FnZXM=: []\n":                                  "a tag",
		"{version: 7, packages: [], x: '\n@EXPLICIT\n'}":                           "both",
		"version: 6\npackages:\n- pypi: URL\n- conda: URL\n":                       "both",
		"@EXPLICIT\nURL#sesame\n":                                                  "neither a SHA-256",
		"version: 7\npackages: []\n---\nversion: 7\n":                              "second document",
		"version: 7\npackages:\n- conda: URL\n  <<: {sha256: SHA}\n":               "merge key",
		"version: 7\npackages:\n- conda: URL\n  conda: URL\n":                      "line 4",
		"version: 7\nenvironments: {a: {packages: {b: [conda: x]}}}\npackages: []": "cut short",
	} {
		if _, err := read(t, filled.Replace(content)); !errors.Is(err, fault.Input) || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "sesame") {
			t.Errorf("%q gave %v, want %q", content, err, want)
		}
	}
}

func TestAnEnvironment(t *testing.T) {
	dir := t.TempDir()
	if _, err := Read(dir); !errors.Is(err, fault.Input) {
		t.Errorf("a folder without conda-meta gave %v", err)
	}
	put := func(name, content string) {
		if err := os.CopyFS(dir, fstest.MapFS{"conda-meta/" + name: {Data: []byte(filled.Replace(content))}}); err != nil {
			t.Fatal(err)
		}
	}
	put("history", "")
	put("a.json", `{"name":"a","url":"URL","sha256":"SHA","md5":null,"files":[]}`)
	if lock, err := Read(dir); err != nil || summary(lock) != "URL,a,SHA, pypi:0 source:0" || !lock.IsEnvironment {
		t.Errorf("%+v, %v", lock, err)
	}
	put("b.json", `{"name":"b"`)
	if _, err := Read(dir); err == nil || !strings.Contains(err.Error(), "b.json") {
		t.Errorf("a damaged record gave %v", err)
	}
}

func TestRealLockFiles(t *testing.T) {
	data := os.Getenv("TUFSHARD_TEST_DATA")
	if data == "" {
		t.Skip("TUFSHARD_TEST_DATA is not set")
	}
	for name, want := range map[string][3]int{
		"pixi.lock": {557, 0, 4}, "explicit.txt": {7, 0, 0}, "v7-sources-pixi.lock": {0, 0, 1},
	} {
		lock, err := Read(filepath.Join(data, "locks", name))
		if err != nil {
			t.Fatal(err)
		}
		if got := [3]int{len(lock.Entries), lock.PyPI, lock.Source}; got != want {
			t.Errorf("%s has %v entries, want %v", name, got, want)
		}
	}
}
