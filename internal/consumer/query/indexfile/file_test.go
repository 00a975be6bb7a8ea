package indexfile

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/conda/matchspec"
	"github.com/tufshard/tufshard/subrepo/shard"
)

var stamp = Stamp{"id", "linux-64", "state", time.Unix(2e9, 0)}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func nameAt(i int) string { return fmt.Sprintf("p%04d", i) }

// recordsAt gives a package a record with every field, and one with as few as possible.
func recordsAt(i int) []Record {
	full := fmt.Sprintf(`{"name":%q,"version":"1.10","build":"b","build_number":2,"md5":%q,"sha256":%q,"size":3,"timestamp":4,
		"license":"l","license_family":"f","noarch":"python","features":"x","track_features":"y","python_site_packages_path":"lib",
		"flags":["cuda",""],"depends":["%s >=1","lib %d.*","__unix",""],"constrains":["c <2"],"extra_depends":{"e":["opt"],"":[]}}`,
		nameAt(i), strings.Repeat("ab", 16), strings.Repeat("cd", 32), nameAt(i+1), i%3)
	bare := fmt.Sprintf(`{"name":%q,"version":"1.9","build":"","build_number":0}`, nameAt(i))
	return RecordsOf(shard.Shard{Records: []shard.Record{
		must(shard.ParseRecord("full.conda", []byte(full))), must(shard.ParseRecord("bare.conda", []byte(bare))),
	}})
}

func build(packages int) []byte {
	var out bytes.Buffer
	w := NewWriter(&out)
	for i := range packages {
		must(0, w.Add(nameAt(i), [32]byte{1, byte(i)}, Encode(recordsAt(i))))
	}
	must(0, w.Finish(stamp, []byte("catalog")))
	return out.Bytes()
}

func save(t testing.TB, data []byte) string {
	path := filepath.Join(t.TempDir(), "index")
	must(0, os.WriteFile(path, data, 0o600))
	return path
}

func open(t *testing.T, path string) *File {
	f := must(Open(path))
	t.Cleanup(func() { f.Close() })
	return f
}

func recordsIn(f *File, entry Entry) []Record {
	matches := must(f.Select(nil, entry, &Filter{Whole: true}))
	return list(len(matches), func(i int) Record {
		matches[i].Record.URL = ""
		return *matches[i].Record
	})
}

func always(string) bool { return true }

// readAll uses every way of reading, and so every block, without Check.
func readAll(f *File) error {
	_, catalogErr := f.Catalog()
	dependents, dependentsErr := f.Dependents(nil, always)
	for _, entry := range dependents {
		_, err := f.Select(nil, entry, &Filter{Need: always})
		dependentsErr = errors.Join(dependentsErr, err)
	}
	entries, err := f.Packages(nil)
	for _, entry := range entries {
		_, recordsErr := f.Select(nil, entry, &Filter{Whole: true})
		_, encodedErr := f.Encoded(entry)
		err = errors.Join(err, recordsErr, encodedErr)
	}
	return errors.Join(err, catalogErr, dependentsErr)
}

func TestEveryNameIsFoundWithItsRecords(t *testing.T) {
	for _, packages := range []int{0, 1, pageSize, 2*pageSize + 1} {
		f := open(t, save(t, build(packages)))
		if f.Stamp != stamp || string(must(f.Catalog())) != "catalog" || f.Check() != nil {
			t.Fatalf("stamp %v, check %v", f.Stamp, f.Check())
		}
		for i := range packages {
			found := must(f.Packages(must(matchspec.Parse(nameAt(i)))))
			if len(found) != 1 || found[0].Shard != [32]byte{1, byte(i)} || found[0].Records != 2 {
				t.Fatalf("%s: %v", nameAt(i), found)
			}
			if got := recordsIn(f, found[0]); !reflect.DeepEqual(got, recordsAt(i)) || got[0].Version != "1.9" {
				t.Fatalf("got %+v\nwant %+v", got, recordsAt(i))
			}
		}
		for spec, want := range map[string]int{"a": 0, "p00001": 0, "z": 0, "p*": packages, "p000*": min(packages, 10)} {
			if got := must(f.Packages(must(matchspec.Parse(spec)))); len(got) != want {
				t.Errorf("%s finds %d of %d", spec, len(got), packages)
			}
		}
	}
}

func TestDependents(t *testing.T) {
	f := open(t, save(t, build(600)))
	for spec, want := range map[string]int{"p0300": 1, "p030*": 10, "lib": 200, "__unix": 600, "opt": 600, "c": 0} {
		found := must(f.Dependents(must(matchspec.Parse(spec)), func(need string) bool { return need != "lib 0.*" && need != "lib 1.*" }))
		if len(found) != want || spec == "p0300" && found[0].Name != "p0299" {
			t.Errorf("%s has %d dependents", spec, len(found))
		}
	}
}

func TestCopiedPackagesGiveTheSameFile(t *testing.T) {
	first := build(5)
	f, second := open(t, save(t, first)), new(bytes.Buffer)
	w := NewWriter(second)
	for _, entry := range must(f.Packages(nil)) {
		must(0, w.Add(entry.Name, entry.Shard, must(f.Encoded(entry))))
	}
	if w.Add(nameAt(4), [32]byte{}, Encode(nil)) == nil {
		t.Error("a name was added twice")
	}
	if err := w.Finish(stamp, []byte("catalog")); err != nil || !bytes.Equal(first, second.Bytes()) || w.Records != 10 {
		t.Errorf("the copy differs: %v", err)
	}
}

func TestEveryChangedByteAndEveryTruncationIsNoticed(t *testing.T) {
	data := build(1)
	path := save(t, data)
	for i := range data {
		changed := slices.Clone(data)
		changed[i] ^= 1 << (i % 8)
		for _, damaged := range [][]byte{changed, data[:i]} {
			must(0, os.WriteFile(path, damaged, 0o600))
			want := ErrDamaged
			if i >= len(magic) && i < headerSize && len(damaged) == len(data) {
				want = ErrSchema
			}
			f, readErr := Open(path)
			checkErr := readErr
			if readErr == nil {
				readErr, checkErr = readAll(f), f.Check()
				f.Close()
			}
			if !errors.Is(readErr, want) || !errors.Is(checkErr, want) {
				t.Fatalf("at byte %d of %d: %v; %v", i, len(damaged), readErr, checkErr)
			}
		}
	}
}

func TestDamageWhileMapped(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows does not let a mapped file be truncated")
	}
	data := build(100)
	for name, replacement := range map[string][]byte{"empty": nil, "half": data[:len(data)/2], "zeros": make([]byte, len(data)), "another index": build(101)} {
		path := save(t, data)
		f := open(t, path)
		before := recordsIn(f, must(f.Packages(nil))[99])
		must(0, os.WriteFile(path, replacement, 0o600))
		if err := readAll(f); !errors.Is(err, ErrDamaged) {
			t.Errorf("%s: %v", name, err)
		}
		if !reflect.DeepEqual(before, recordsAt(99)) {
			t.Errorf("%s changed what had been read", name)
		}
	}
}

// FuzzBlock gives any bytes a right checksum, as each kind of block.
func FuzzBlock(f *testing.F) {
	f.Add([]byte{})
	f.Add([]byte("\x04\x00\x00\x00\xff\xff\xff\x7f"))
	good := Encode(recordsAt(0))
	f.Add(good.summary)
	f.Add(good.details)
	f.Fuzz(func(t *testing.T, data []byte) {
		var out bytes.Buffer
		w := NewWriter(&out)
		must(0, w.Add("p", [32]byte{}, Encoded{data, good.details, good.needs, 2}))
		must(0, w.Add("q", [32]byte{}, Encoded{good.summary, data, good.needs, 2}))
		must(0, w.Finish(stamp, nil))
		file := open(t, save(t, out.Bytes()))
		err := readAll(file)
		file.dependents = file.packages
		err = errors.Join(err, readAll(file))
		file.packages.pages = w.packages
		if err = errors.Join(err, readAll(file)); err != nil && !errors.Is(err, ErrDamaged) {
			t.Error(err)
		}
	})
}
