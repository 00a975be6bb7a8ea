package repodata

import (
	"bytes"
	"context"
	"encoding/json/v2"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"testing"

	"github.com/klauspost/compress/zstd"

	"github.com/tufshard/tufshard/internal/codec/listing"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/subrepo/shard"
)

func indexOf(names int) shard.Index {
	index := shard.Index{Info: shard.Info{Subdir: "noarch"}}
	for i := range names {
		index.Shards = append(index.Shards, shard.Entry{Name: fmt.Sprintf("p%04d", i), SHA256: [32]byte{1, byte(i)}})
	}
	return index
}

// removal gives each name a shard that can be recognized in the result.
func removal(_ context.Context, entry shard.Entry) (shard.Shard, error) {
	return shard.Shard{Removed: []string{entry.Name + "-1-0.conda"}}, nil
}

func TestEntry(t *testing.T) {
	index := indexOf(3)
	for _, want := range append([]shard.Entry{{Name: "a", Gone: true}, {Name: "p0001x", Gone: true}, {Name: "z", Gone: true}}, index.Shards...) {
		if got := Entry(index, want.Name); got != want {
			t.Errorf("got %v, want %v", got, want)
		}
	}
}

func TestBuild(t *testing.T) {
	for _, names := range []int{0, window + 1} {
		written := 0
		files, err := Build(t.Context(), indexOf(names), Join{Read: removal, Next: func() { written++ }}, Earlier{})
		if err != nil {
			t.Fatal(err)
		}
		plain, _ := os.ReadFile(files.Local("repodata.json"))
		compressed, _ := os.ReadFile(files.Local("repodata.json.zst"))
		files.Remove()

		var got struct {
			Removed []string `json:"removed"`
		}
		if err := json.Unmarshal(plain, &got); err != nil || written != names || len(got.Removed) != names || !slices.IsSorted(got.Removed) {
			t.Errorf("%d names: counted %d, and wrote %s: %v", names, written, plain, err)
		}
		if text, err := zst.Decompress(compressed, 1<<20); err != nil || !bytes.Equal(text, plain) {
			t.Errorf("%d names: the compressed copy holds %q: %v", names, text, err)
		}
		var header zstd.Header
		if err := header.Decode(compressed); err != nil || !header.HasFCS || header.FrameContentSize != uint64(len(plain)) {
			t.Errorf("%d names: the frame does not declare %d bytes: %+v, %v", names, len(plain), header, err)
		}
		if _, err := os.Stat(files.Local("repodata.json.zst")); err == nil {
			t.Error("Remove left the files")
		}
	}
}

func TestFailedBuildLeavesNothing(t *testing.T) {
	dir, failure := t.TempDir(), errors.New("unreadable")
	t.Setenv("TMPDIR", dir)
	_, err := Build(t.Context(), indexOf(2), Join{Read: func(context.Context, shard.Entry) (shard.Shard, error) { return shard.Shard{}, failure }}, Earlier{})
	if left, _ := os.ReadDir(dir); !errors.Is(err, failure) || len(left) > 0 {
		t.Errorf("got %v, and left %v", err, left)
	}
}

func TestMarshalAgreesWithWrite(t *testing.T) {
	for _, names := range []int{0, 1} {
		index, records := indexOf(names), shard.Shard{}
		for _, entry := range index.Shards {
			records, _ = removal(t.Context(), entry)
		}
		var want bytes.Buffer
		got, err := Marshal(index.Info, records)
		if err = errors.Join(err, write(t.Context(), &want, listing.Repodata, index, Join{Read: removal})); err != nil || !bytes.Equal(got, want.Bytes()) {
			t.Errorf("got %s, want %s: %v", got, &want, err)
		}
	}
}

func TestAJoinGivesEachFileToOnePackage(t *testing.T) {
	lists := map[string][]string{
		"aaa": {"aaa-1-0.conda", "app-1-0.tar.bz2", "odd-1-0.conda", "own-1-0.conda", "theirs-1-0.conda"}, "app": {"app-1-0.conda"},
		"bbb": {"odd-1-0.conda", "app-2-0.conda"}, "own": {"theirs-1-0.conda"},
	}
	index := shard.Index{Info: shard.Info{Subdir: "noarch"}}
	for _, name := range slices.Sorted(maps.Keys(lists)) {
		index.Shards = append(index.Shards, shard.Entry{Name: name, SHA256: [32]byte{1}})
	}
	var out bytes.Buffer
	var lost []string
	err := write(t.Context(), &out, listing.Repodata, index, Join{
		Owned: []string{"own"},
		Lost:  func(name, file, holder string) { lost = append(lost, name+" "+file+" "+holder) },
		Read: func(_ context.Context, entry shard.Entry) (s shard.Shard, _ error) {
			for _, file := range lists[entry.Name] {
				record, err := shard.ParseRecord(file, fmt.Appendf(nil, `{"name":%q,"version":"1","build":"0","build_number":0}`, entry.Name))
				if s.Records = append(s.Records, record); err != nil {
					return s, err
				}
			}
			if entry.Name == "bbb" {
				s.Removed = []string{"app-1-0.conda"}
			}
			return s, nil
		},
	})
	want := []string{"aaa app-1-0.tar.bz2 app", "aaa own-1-0.conda own", "aaa theirs-1-0.conda own", "bbb odd-1-0.conda aaa", "bbb app-1-0.conda app"}
	if err != nil || !slices.Equal(lost, want) {
		t.Errorf("left out %q: %v", lost, err)
	}
	for file, times := range map[string]int{"app-1-0": 1, "app-2-0": 1, "odd-1-0": 1, "own-1-0": 0, "theirs-1-0": 1} {
		if bytes.Count(out.Bytes(), []byte(file)) != times {
			t.Errorf("%s is not listed %d times in %s", file, times, &out)
		}
	}
}

// write streams a file in one go, without parts.
func write(ctx context.Context, w io.Writer, kind listing.Kind, index shard.Index, join Join) error {
	j := newJoiner(index, join)
	if err := j.begin(ctx); err != nil {
		return err
	}
	shards, _, err := j.join(ctx, index.Shards, join.Read)
	return errors.Join(err, kind.Write(w, listing.Info(index.Info), func(yield func(listing.Shard, error) bool) {
		for _, one := range shards {
			yield(listed(one), nil)
		}
	}))
}
