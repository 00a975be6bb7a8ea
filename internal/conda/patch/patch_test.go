package patch

import (
	"bytes"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/tufshard/tufshard/internal/base/fault"
	at "github.com/tufshard/tufshard/internal/conda/archive/archivetest"
	"github.com/tufshard/tufshard/subrepo/shard"
)

const (
	bz2, conda = "a-1-0.tar.bz2", "a-1-0.conda"
	identity   = `"name":"a","version":"1","build":"0","build_number":0,"size":5,`
	unpatched  = `"depends":["b"],"license":"MIT","x":{"keep":1,"old":2}`
)

func mustParse(t *testing.T, text string) *Instructions {
	t.Helper()
	p, err := Parse([]byte(strings.NewReplacer("BZ2", bz2, "CONDA", conda).Replace(text)))
	if err != nil {
		t.Fatal(err)
	}
	return p
}

// twins is a shard with these fields in its .tar.bz2 and its .conda. Empty means removed.
func twins(t *testing.T, inBz2, inConda string) (s shard.Shard) {
	for file, fields := range map[string]string{bz2: inBz2, conda: inConda} {
		if fields == "" {
			s.Removed = append(s.Removed, file)
			continue
		}
		r, err := shard.ParseRecord(file, []byte("{"+identity+fields+"}"))
		if err != nil {
			t.Fatal(err)
		}
		s.Records = append(s.Records, r)
	}
	return s
}

func TestApply(t *testing.T) {
	const merged = `"depends":["c"],"x":{"keep":1,"new":3}`
	const revoked = `"depends":["b","package_has_been_revoked"],"revoked":true,"license":"MIT","x":{"keep":1,"old":2}`
	for _, c := range []struct{ instructions, bz2, conda string }{
		{`{"packages":{"BZ2":{"depends":["c"],"license":null,"absent":null,"x":{"old":null,"new":3}}}}`, merged, merged},
		{`{"packages":{"BZ2":{"depends":null,"x":1,"license":"A"}},"packages.conda":{"CONDA":{"license":"B"}}}`, `"license":"A","x":1`, `"license":"B","x":1`},
		{`{"packages":{"CONDA":{"depends":null,"x":null}},"packages.conda":{"BZ2":{"x":1}}}`, unpatched, `"license":"MIT"`},
		{`{"packages":{"BZ2":{"name":"a","size":5},"other-1-0.tar.bz2":{"x":1}},"remove":["other-1-0.conda"]}`, unpatched, unpatched},
		{`{"revoke":["BZ2","CONDA"]}`, revoked, revoked},
		{`{"revoke":["CONDA"]}`, unpatched, revoked},
		{`{"remove":["BZ2"],"revoke":["BZ2"]}`, "", ""},
		{`{"remove":["CONDA"]}`, unpatched, ""},
	} {
		source := twins(t, unpatched, unpatched)
		got, err := mustParse(t, c.instructions).Apply(source)
		if want := twins(t, c.bz2, c.conda); err != nil || !bytes.Equal(got.Marshal(), want.Marshal()) {
			t.Errorf("%s gave %q, %v", c.instructions, got.Marshal(), err)
		}
		if !bytes.Equal(source.Marshal(), twins(t, unpatched, unpatched).Marshal()) {
			t.Errorf("%s changed its source", c.instructions)
		}
	}
}

func TestApplyWithoutPatchesDropsRemovedRecords(t *testing.T) {
	source := twins(t, unpatched, unpatched)
	source.Removed = []string{conda}
	got, err := (*Instructions)(nil).Apply(source)
	if err != nil || !bytes.Equal(got.Marshal(), twins(t, unpatched, "").Marshal()) {
		t.Errorf("got %q, %v", got.Marshal(), err)
	}
}

func TestApplyRefuses(t *testing.T) {
	for _, change := range []string{`"name":"b"`, `"size":6`, `"size":null`, `"sha256":"` + strings.Repeat("0", 64) + `"`, `"depends":"b"`, `"version":null`} {
		_, err := mustParse(t, `{"packages.conda":{"CONDA":{`+change+`}}}`).Apply(twins(t, unpatched, unpatched))
		field, _, _ := strings.Cut(change, ":")
		if !errors.Is(err, fault.Input) || !strings.Contains(err.Error(), conda) || !strings.Contains(err.Error(), field) {
			t.Errorf("%s gave %v", change, err)
		}
	}
}

func TestParseRefuses(t *testing.T) {
	for _, text := range []string{``, `[]`, `{"packages":`, `{"pakages":{"a":{}}}`, `{"packages":[]}`, `{"packages":{"a":null}}`,
		`{"remove":"a"}`, `{"revoke":[1]}`, `{"patch_instructions_version":3}`, `{"v3":{"tar.bz2":{"a":{"x":1}}}}`,
		`{"packages.conda":{"a.conda":{"x":1}},"v3":{"conda":{"a":{"x":2}}}}`, `{"remove":[` + strings.Repeat(`"",`, maxEntries) + `""]}`} {
		if _, err := Parse([]byte(text)); !errors.Is(err, fault.Input) {
			t.Errorf("%.200s gave %v", text, err)
		}
	}
}

func TestNewInstructionsAreTidiedIntoWhatEveryReleaseReads(t *testing.T) {
	p := mustParse(t, `{"patch_instructions_version":2,"v3":{"conda":{"a":{"depends":[" x "],"run_exports":{"weak":" y","strong":null}}}}}`)
	const want = `{"packages":{},"packages.conda":{"a.conda":{"depends":["x"],"run_exports":{"strong":null,"weak":["y"]}}},"patch_instructions_version":1,"remove":[],"revoke":[]}`
	if err := p.tidy(); err != nil || string(p.Marshal()) != want {
		t.Errorf("got %s, %v", p.Marshal(), err)
	}
}

func TestCondaIndexsWayOfWritingNoPatches(t *testing.T) {
	if p, err := Parse([]byte(`{"numpy":{},"zlib":{}}`)); err != nil || !p.Empty() {
		t.Errorf("got %v, %v", p, err)
	}
}

func TestMarshalIsCanonical(t *testing.T) {
	const want = `{"packages":{"a":{"x":null,"y":1}},"packages.conda":{},"patch_instructions_version":1,"remove":["a","b"],"revoke":[]}`
	for _, text := range []string{want, `{"remove":["b","a","b"], "revoke":null, "other":1, "packages":{"b":{},"a":{"y":1.0,"x":null}}}`} {
		if p := mustParse(t, text); string(p.Marshal()) != want || p.Empty() {
			t.Errorf("%s gave %s", text, p.Marshal())
		}
	}
	if !mustParse(t, string((*Instructions)(nil).Marshal())).Empty() {
		t.Error("no instructions are not empty")
	}
}

func TestChangedFiles(t *testing.T) {
	before := mustParse(t, `{"packages":{"same.tar.bz2":{"x":1},"a.tar.bz2":{"x":1}},"revoke":["b.tar.bz2"],"remove":["kept.conda"]}`)
	after := mustParse(t, `{"packages":{"same.tar.bz2":{"x":1},"a.tar.bz2":{"x":2}},"packages.conda":{"c.conda":{"x":1}},"remove":["kept.conda","d.conda"]}`)
	want := []string{"a.conda", "a.tar.bz2", "b.conda", "b.tar.bz2", "c.conda", "d.conda"}
	if got := ChangedFiles(before, after); !slices.Equal(got, want) || !slices.Equal(ChangedFiles(after, before), want) {
		t.Errorf("got %q", got)
	}
	if got := ChangedFiles(nil, mustParse(t, `{"remove":["CONDA"]}`)); !slices.Equal(got, []string{conda}) {
		t.Errorf("from none: %q", got)
	}
}

func TestRead(t *testing.T) {
	const text = "{\r\n\"remove\": [\"é-1-0.conda\"]}\r\n"
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	inPackage := []at.File{at.Index("patches", "1", "noarch"), {Name: "noarch/" + fileName, Content: text}, {Name: "osx-64/" + fileName, Content: utf16}}
	bz2Package := at.Build(t, "p.tar.bz2", inPackage...)
	t.Chdir(t.TempDir())
	for path, content := range map[string]string{
		"my patches/noarch/" + fileName: "\xef\xbb\xbf" + text, "my patches/osx-64/Patch_Instructions.JSON": utf16, "my patches/docs/x": "",
		"lone.json": text, "typed.json": `{"packages":{"a.tar.bz2":{"depends":"b"}}}`, "odd/Linux/" + fileName: text,
		"p.CONDA": string(at.Build(t, "p.conda", inPackage...)), "p.tar.bz2": string(bz2Package), "cut.tar.bz2": string(bz2Package[:100]),
	} {
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(content), 0o600)); err != nil {
			t.Fatal(err)
		}
	}
	for _, c := range []struct{ path, subdir, want string }{
		{"my patches", "", "noarch osx-64"}, {"my patches", "osx-64", "osx-64"}, {"my patches/osx-64", "", "osx-64"},
		{"my patches/noarch/" + fileName, "", "noarch"}, {"lone.json", "win-64", "win-64"},
		{"p.CONDA", "", "noarch osx-64"}, {"p.tar.bz2", "", "noarch osx-64"}, {"p.tar.bz2", "noarch", "noarch"},
	} {
		got, err := Read(c.path, c.subdir)
		if err != nil || strings.Join(slices.Sorted(maps.Keys(got)), " ") != c.want {
			t.Errorf("%v gave %v, %v", c, got, err)
		}
		for subdir, p := range got {
			if !bytes.Equal(p.Marshal(), mustParse(t, text).Marshal()) {
				t.Errorf("%v gave %s for %s", c, p.Marshal(), subdir)
			}
		}
	}
	for _, c := range []struct{ path, subdir, want string }{
		{"lone.json", "", "give --subdir"}, {"lone.json", "../x", "illegal subdir"}, {"odd", "", "illegal subdir"}, {"absent", "", "absent"},
		{"typed.json", "noarch", `typed.json: the patch of "a.tar.bz2": "depends"`}, {"cut.tar.bz2", "", "cut.tar.bz2: it is truncated"},
		{"p.CONDA", "win-64", "holds no win-64/"}, {"my patches/docs", "", "holds no patch_instructions.json"},
	} {
		if _, err := Read(c.path, c.subdir); !errors.Is(err, fault.Input) || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%v gave %v", c, err)
		}
	}
}
