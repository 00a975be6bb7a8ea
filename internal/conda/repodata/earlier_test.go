package repodata

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/listing"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// subdir is shards in memory, and the files last built from them.
type subdir struct {
	t        *testing.T
	files    map[string][]string // by name; "!" marks a removed one
	owned    []string
	stored   map[string][]byte
	contents []byte
	confirm  bool
}

func newSubdir(t *testing.T, names int) *subdir {
	s := &subdir{t: t, files: map[string][]string{}}
	for i := range names {
		name := fmt.Sprintf("p%04d", i)
		s.files[name] = []string{name + "-1-0.conda", name + "-1-0.tar.bz2", name + "-2-0.whl", "!" + name + "-0-0.conda"}[:1+i%4]
	}
	return s
}

func (s *subdir) shard(name string) (one shard.Shard) {
	for _, file := range s.files[name] {
		if removed, ok := strings.CutPrefix(file, "!"); ok {
			one.Removed = append(one.Removed, removed)
			continue
		}
		exports := []string{"", `,"run_exports":{}`, `,"run_exports":{"weak":["a"]}`}[len(file)%3]
		record, err := shard.ParseRecord(file, fmt.Appendf(nil, `{"name":%q,"version":"1","build":"0","build_number":0%s}`, name, exports))
		if err != nil {
			s.t.Error(err)
		}
		one.Records = append(one.Records, record)
	}
	return one
}

func (s *subdir) buildWith(index shard.Index, join Join, earlier Earlier) (map[string][]byte, []byte) {
	files, err := Build(s.t.Context(), index, join, earlier)
	defer files.Remove()
	built := map[string][]byte{}
	for _, path := range Paths("noarch") {
		if err == nil {
			built[path], err = os.ReadFile(files.Local(path))
		}
	}
	if err != nil {
		s.t.Fatal(err)
	}
	return built, files.Contents
}

// build holds the result to one from nothing, and to write. It returns how many shards it read.
func (s *subdir) build() int {
	s.t.Helper()
	index := shard.Index{Info: shard.Info{Subdir: "noarch"}}
	for _, name := range slices.Sorted(maps.Keys(s.files)) {
		index.Shards = append(index.Shards, shard.Entry{Name: name, SHA256: sha256.Sum256(fmt.Append(nil, s.files[name]))})
	}
	var reads atomic.Int64
	join := Join{Owned: s.owned, Read: func(_ context.Context, entry shard.Entry) (shard.Shard, error) {
		reads.Add(1)
		return s.shard(entry.Name), nil
	}}
	earlier := Earlier{Contents: s.contents, Open: func(_ context.Context, path string) (io.ReadCloser, error) {
		if s.stored[path] == nil {
			return nil, fs.ErrNotExist
		}
		return io.NopCloser(bytes.NewReader(s.stored[path])), nil
	}}
	if s.confirm {
		earlier.Confirm = func(_ context.Context, _ []shard.Entry, shards map[string]shard.Shard) map[string]shard.Shard {
			maps.DeleteFunc(shards, func(name string, one shard.Shard) bool { return !bytes.Equal(one.Marshal(), s.shard(name).Marshal()) })
			return shards
		}
	}
	s.stored, s.contents = s.buildWith(index, join, earlier)
	read := int(reads.Load())
	if whole, _ := s.buildWith(index, join, Earlier{}); !maps.EqualFunc(whole, s.stored, bytes.Equal) {
		s.t.Fatal("the files differ from those built from nothing")
	}
	for _, kind := range listing.Kinds {
		var want bytes.Buffer
		path := kind.Path("noarch")
		err := write(s.t.Context(), &want, kind, index, join)
		text, zstErr := zst.Decompress(s.stored[layout.Compressed(path)], 1<<24)
		if err = errors.Join(err, zstErr); err != nil || !bytes.Equal(text, want.Bytes()) || !bytes.Equal(s.stored[path], text) {
			s.t.Fatalf("%s differs from what write gives: %v", path, err)
		}
	}
	return read
}

func TestOneChangeReadsOnePart(t *testing.T) {
	const names = 1000
	for confirm, most := range map[bool]int{false: window, true: 1} {
		s := newSubdir(t, names)
		s.confirm = confirm
		s.build()
		s.files["p0500"] = append(s.files["p0500"], "p0500-3-0.conda")
		if read := s.build(); read < 1 || read > most {
			t.Errorf("with Confirm %v, it read %d shards", confirm, read)
		}
	}
}

func TestAnyDoubtReadsEveryShard(t *testing.T) {
	const names = 100
	s := newSubdir(t, names)
	s.build()
	for what, spoil := range map[string]func(){
		"altered":  func() { s.stored["noarch/repodata.json.zst"][100]++ },
		"cut":      func() { s.stored["noarch/run_exports.json.zst"] = s.stored["noarch/run_exports.json.zst"][:100] },
		"missing":  func() { delete(s.stored, "noarch/repodata.json.zst") },
		"contents": func() { s.contents = []byte("damaged") },
		"version": func() {
			text, _ := zst.Decompress(s.contents, 1<<20)
			s.contents = zst.Compress(bytes.Replace(text, []byte(`"version":`), []byte(`"version":9`), 1))
		},
	} {
		if spoil(); s.build() != names {
			t.Errorf("%s: it used the earlier files", what)
		}
	}
}

func TestAStrayBearsOnAPartThatHasNotChanged(t *testing.T) {
	s := newSubdir(t, 400)
	s.build()
	s.files["p0001"], s.owned = []string{"p0398-1-0.conda"}, []string{"p0001"}
	if s.build(); bytes.Count(s.stored["noarch/repodata.json"], []byte("p0398-1-0")) != 1 {
		t.Error("p0398 keeps the file of an owned package")
	}
	s.owned = nil
	s.build()
	s.files["p0001"] = nil
	s.build()
}

func TestRandomChangesGiveTheBytesOfAWholeBuild(t *testing.T) {
	const names = 300
	s, random := newSubdir(t, names), rand.New(rand.NewPCG(1, 2))
	pick := func() string { return fmt.Sprintf("p%04d", random.IntN(names+20)) }
	for step := range 30 {
		switch name := pick(); random.IntN(6) {
		case 0:
			delete(s.files, name)
		case 1:
			s.files[name] = []string{pick() + "-1-0.conda", pick() + "-0-0.conda"}
		case 2:
			s.files[name] = []string{"!" + pick() + "-1-0.conda"}
		default:
			s.files[name] = append(s.files[name], fmt.Sprintf("%s-9-%d.conda", name, step))
		}
		s.confirm = step%2 == 0
		s.build()
	}
}

// It is the encoder's habit, and no rule of zstd, that its first blocks do not use the first repeat offsets.
func TestBlocksCanFollowAnyOthers(t *testing.T) {
	var blocks, want []byte
	for _, period := range []string{"0123456789abc", "a", "a long period of many bytes", "abcd", "another long one", "abcdefgh"} {
		for _, size := range []int{40, 300 << 10} {
			text := bytes.Repeat([]byte(period), size/len(period)+2)
			more, err := toBlocks(text)
			if blocks, want = append(blocks, more...), append(want, text...); err != nil {
				t.Fatal(err)
			}
		}
	}
	if got, err := fromBlocks(blocks, int64(len(want))); err != nil || !bytes.Equal(got, want) {
		t.Errorf("they decode to another text: %v", err)
	}
}

func TestRunExportsListsOnlyWhatIsKnown(t *testing.T) {
	s := &subdir{t: t, files: map[string][]string{"a": {"a-10-0.conda", "a-100-0.conda", "a-1-0.conda", "a-10-0.tar.bz2", "a-10-0.whl", "!a-0-0.conda"}}}
	s.build()
	const want = `{"info":{"subdir":"noarch","version":1},"packages.conda":{"a-1-0.conda":{"run_exports":{"weak":["a"]}},"a-100-0.conda":{"run_exports":{}}},` +
		`"packages":{"a-10-0.tar.bz2":{"run_exports":{"weak":["a"]}}},"v3":{"whl":{"a-10-0":{"run_exports":{}}}}}` + "\n"
	if got := string(s.stored["noarch/run_exports.json"]); got != want {
		t.Errorf("got %s", got)
	}
}

func TestWhatIsUsedAgainIsOutOfReachOfTempDir(t *testing.T) {
	dir := t.TempDir()
	_, err := Build(t.Context(), shard.Index{Info: shard.Info{Subdir: "noarch"}, Shards: []shard.Entry{{Name: "a"}}}, Join{
		TempDir: dir,
		Read:    func(context.Context, shard.Entry) (shard.Shard, error) { return shard.Shard{}, nil },
		Next: func() {
			if found, _ := filepath.Glob(filepath.Join(dir, "*", "*")); len(found) > 0 {
				t.Errorf("whoever writes to a store could alter %q after its check, and every later build would keep that", found)
			}
		},
	}, Earlier{})
	if err != nil {
		t.Fatal(err)
	}
}
