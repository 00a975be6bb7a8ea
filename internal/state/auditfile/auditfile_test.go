package auditfile

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
)

// sample is version 1 of the format, which must stay readable.
const sample = `{"tufshard_audit":1,"channel_id":"ab","time":"2030-01-01T00:00:00Z","repos":2}
{"repo":"packages/a","anchor":"01","owned":true,"roles":{"targets":{"version":7,"sha256":"02"}},"keys":{"targets":{"ids":["03"],"threshold":1}},"roots":{"1":"04"},"archives":{"noarch/a-1-0.conda":"05"}}
{"repo":"top","roles":{"bin-0":{"version":9,"sha256":"06"}},"keys":{"bins":{"ids":["07"],"threshold":1}},"roots":{"1":"08"}}
`

func fileOf(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "audit")
	if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestRoundTrip(t *testing.T) {
	path := fileOf(t, "\ufeff"+strings.ReplaceAll(sample, "\n", "\r\n\r\n"))
	a, err := Read(path)
	if err != nil {
		t.Fatal(err)
	}
	defer a.Close()
	roles := map[layout.Repo]map[string]Role{}
	for _, name := range a.Paths() {
		repo, err := a.Get(name)
		if err = errors.Join(err, a.Put(repo), a.WriteFile(path)); err != nil {
			t.Fatal(err)
		}
		roles[name] = repo.Roles
	}
	if want := (map[layout.Repo]map[string]Role{"packages/a": {"targets": {7, "02"}}, "top": {"bin-0": {9, "06"}}}); a.ChannelID != "ab" || !reflect.DeepEqual(roles, want) {
		t.Error(a.ChannelID, roles)
	}
	if text, _ := os.ReadFile(path); string(text) != sample {
		t.Errorf("wrote:\n%s", text)
	}
}

func TestBadFiles(t *testing.T) {
	for _, test := range [][2]string{
		{"", "not a file of"},
		{"{\n", "not a file of"},
		{`{"signed":{}}`, "not a file of"},
		{`{"tufshard_audit":2,"time":1}`, "upgrade tufshard"},
		{strings.Split(sample, `{"repo":"top"`)[0], "1 of its 2 repos"},
		{sample[:len(sample)-9], "line 3"},
		{strings.Replace(sample, "packages/a", "packages/../a", 1), "is no repo"},
		{strings.Replace(sample, "packages/a", "top", 1), "comes twice"},
		{strings.Replace(sample, `{"1":"08"}`, "null", 1), "lacks"},
	} {
		if _, err := Read(fileOf(t, test[0])); !errors.Is(err, fault.Input) || !strings.Contains(err.Error(), test[1]) {
			t.Errorf("want %q, got %v", test[1], err)
		}
	}
}
