package shard

import (
	"bytes"
	"encoding/json/v2"
	"errors"
	"fmt"
	"io"
	"iter"
	"reflect"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/codec/listing"
)

func each(shards ...Shard) iter.Seq2[Shard, error] {
	return func(yield func(Shard, error) bool) {
		for _, s := range shards {
			if !yield(s, nil) {
				return
			}
		}
	}
}

func repodataOf(t *testing.T, info Info, shards ...Shard) (got object) {
	var out bytes.Buffer
	if err := WriteRepodata(&out, info, each(shards...)); err != nil {
		t.Fatal(err)
	}
	if err := json.Unmarshal(out.Bytes(), &got); err != nil {
		t.Fatalf("%v in %.500s", err, out.Bytes())
	}
	return got
}

func TestWriteRepodata(t *testing.T) {
	of := func(files ...string) (s Shard) {
		for _, file := range files {
			s.Records, s.Removed = append(s.Records, mustRecord(t, file, "")), append(s.Removed, "old-"+file)
		}
		return s
	}
	info := sampleIndex().Info
	info.BaseURL = "https://example.invalid/noarch/"
	got := repodataOf(t, info, Shard{}, of("a.conda", "a.tar.bz2", "a.whl"), Shard{}, of(`b".conda`, "b.tar.bz2", "b.whl", "b.egg"))
	r := fields(object{"build_number": 0.0})
	want := object{
		"info":             object{"subdir": "noarch", "base_url": info.BaseURL, "channel_relations": object{"base": "../b"}},
		"repodata_version": 2.0,
		"packages":         object{"a.tar.bz2": r, "b.tar.bz2": r},
		"packages.conda":   object{"a.conda": r, `b".conda`: r},
		"v3":               object{"whl": object{"a": r, "b": r}, "egg": object{"b": r}},
		"removed":          []any{"old-a.conda", "old-a.tar.bz2", "old-a.whl", `old-b".conda`, "old-b.egg", "old-b.tar.bz2", "old-b.whl"},
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %v\nwant %v", got, want)
	}
	want = object{"info": object{"subdir": "noarch"}, "repodata_version": 1.0, "packages": object{}, "packages.conda": object{}, "removed": []any{}}
	if got := repodataOf(t, Info{Subdir: "noarch"}); !reflect.DeepEqual(got, want) {
		t.Errorf("an empty subdir gave %v", got)
	}
}

func TestWriteRepodataPastItsMemory(t *testing.T) {
	var shards []Shard
	text := []byte(`{"x":"` + strings.Repeat("x", listing.Memory/20) + `",` + string(recordJSON(t, "")[1:]))
	for i := range 25 {
		r, err := ParseRecord(fmt.Sprint(i, ".tar.bz2"), text)
		if err != nil {
			t.Fatal(err)
		}
		shards = append(shards, Shard{Records: []Record{r}})
	}
	if got := repodataOf(t, Info{}, shards...)["packages"].(object); len(got) != len(shards) {
		t.Errorf("%d of %d records were written", len(got), len(shards))
	}
}

func TestWriteRepodataReportsFailures(t *testing.T) {
	failure := errors.New("failure")
	if err := WriteRepodata(io.Discard, Info{}, func(yield func(Shard, error) bool) { yield(Shard{}, failure) }); !errors.Is(err, failure) {
		t.Errorf("a failing source gave %v", err)
	}
	reader, closed := io.Pipe()
	reader.CloseWithError(failure)
	if err := WriteRepodata(closed, Info{}, each()); !errors.Is(err, failure) {
		t.Errorf("a failing writer gave %v", err)
	}
	if err := WriteRepodata(io.Discard, Info{Extra: []byte("[]")}, each()); err == nil {
		t.Error("a list was accepted as info")
	}
}
