package record_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	library "github.com/vmihailenco/msgpack/v5"

	"github.com/tufshard/tufshard/internal/codec/record"
)

type object = map[string]any

// encode writes as another tool may: keys in any order, and numbers in any width.
func encode(value any) []byte {
	data, _ := library.Marshal(value)
	return data
}

// readShard lists what a visitor is given, sorted.
func readShard(data []byte) (events []string, err error) {
	note := func(event string) error {
		events = append(events, event)
		return nil
	}
	err = record.ReadShard(data, record.ShardVisitor{
		Record:  func(r record.Record) error { return note(r.FileName() + " " + field(r, "build_number")) },
		Invalid: func(file string, _ error) error { return note(file + " invalid") },
		Removed: func(file string) error { return note(file + " removed") },
	})
	slices.Sort(events)
	return events, err
}

func TestReadShard(t *testing.T) {
	canonical := library.RawMessage(parse(t, place, "").Fields())
	data := encode(object{
		"packages":       nil,
		"packages.conda": object{"a-1-0.conda": canonical, "../a.conda": canonical, "a-2-0.conda": object{"name": "a"}},
		"v3":             object{"whl": object{"a-1-5": object{"name": "a", "version": "1", "build": "5", "build_number": uint64(5), "license": nil}}},
		"removed":        []string{"a-0-0.conda"},
		"later":          object{"x": []int{1}},
	})
	want := []string{"../a.conda invalid", "a-0-0.conda removed", "a-1-0.conda 0", "a-1-5.whl 5", "a-2-0.conda invalid"}
	if got, err := readShard(data); err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q, %v", got, err)
	}
	for n := range data {
		if _, err := readShard(data[:n]); err == nil {
			t.Fatalf("accepted the first %d bytes of %q", n, data)
		}
	}
}

func TestReadShardRefuses(t *testing.T) {
	for want, data := range map[string][]byte{
		"not a msgpack map":              encode([]int{}),
		"more data follows":              append(encode(object{}), 0),
		"appears twice":                  []byte("\x82\xa7removed\x90\xa7removed\x90"),
		"a list where an object belongs": encode(object{"packages": []int{}}),
		"list of strings":                encode(object{"removed": []int{1}}),
		"extension under v3 is empty":    encode(object{"v3": object{"": nil}}),
		"damaged":                        encode(object{"packages": object{"\xff": nil}}),
	} {
		_, err := readShard(data)
		wantError(t, want, err, want)
	}
}

func TestAVisitorsErrorEndsTheReading(t *testing.T) {
	stop, calls := errors.New("stop"), 0
	err := record.ReadShard(encode(object{"removed": []string{"a", "b"}}), record.ShardVisitor{Removed: func(string) error {
		calls++
		return stop
	}})
	if !errors.Is(err, stop) || calls != 1 {
		t.Errorf("%v after %d calls", err, calls)
	}
}

func TestReadIndex(t *testing.T) {
	data := encode(object{
		"version": 1,
		"info":    object{"subdir": "noarch", "base_url": "b", "shards_base_url": "s", "created_at": 17, "z": 1, "y": []string{"é"}},
		"shards":  object{"binary": slices.Repeat([]byte{1}, 32), "hex": strings.Repeat("02", 32), "list": slices.Repeat([]int{3}, 32), "gone": nil},
	})
	var got []string
	info, err := record.ReadIndex(data, func(name []byte, sum [32]byte, gone bool) error {
		got = append(got, fmt.Sprintf("%s %d %v", name, sum[31], gone))
		return nil
	})
	slices.Sort(got)
	if err != nil || !slices.Equal(got, []string{"binary 1 false", "gone 0 true", "hex 2 false", "list 3 false"}) {
		t.Errorf("got %q, %v", got, err)
	}
	if info.Subdir != "noarch" || info.BaseURL != "b" || info.ShardsBaseURL != "s" || info.CreatedAt != "" || string(info.Extra) != `{"y":["é"],"z":1}` {
		t.Errorf("got %q", info)
	}
}

func TestReadIndexRefuses(t *testing.T) {
	for want, index := range map[string]object{
		`lacks "shards"`:            {"version": 1},
		"only version 1":            {"version": 2, "shards": nil},
		"not a SHA-256":             {"shards": object{"a": make([]byte, 31)}},
		`"subdir" must be a string`: {"info": object{"subdir": 1}, "shards": nil},
		"over the limit":            {"info": object{"pad": strings.Repeat("x", record.MaxInfoSize)}, "shards": nil},
	} {
		_, err := record.ReadIndex(encode(index), func([]byte, [32]byte, bool) error { return nil })
		wantError(t, want, err, want)
	}
}
