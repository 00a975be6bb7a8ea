package bundle

import (
	"bytes"
	"reflect"
	"slices"
	"testing"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/tufshard/tufshard/internal/codec/zst"
)

var sample = Bundle{Roots: [][]byte{[]byte("r1"), []byte("r2")}, Timestamp: []byte("ts"), Snapshot: []byte("sn"), Targets: []byte("ta")}

func with(key string, value any) []byte {
	members := map[string]any{"version": 1, "roots": sample.Roots, "timestamp": sample.Timestamp, "snapshot": sample.Snapshot, "targets": sample.Targets}
	members[key] = value
	data, _ := msgpack.Marshal(members)
	return data
}

func TestDecode(t *testing.T) {
	for _, file := range [][]byte{sample.Encode(), zst.Compress(with("later", map[string][]int{"a": {1}}))} {
		if got, err := Decode(file, MaxSize); err != nil || !reflect.DeepEqual(got, sample) {
			t.Errorf("got %q, %v", got, err)
		}
	}
	for name, data := range map[string][]byte{
		"newer version":   with("version", 2),
		"missing role":    with("targets", []byte{}),
		"too many roots":  with("roots", slices.Repeat(sample.Roots, maxRoots)),
		"too deep":        with("later", msgpack.RawMessage(append(bytes.Repeat([]byte{0x91}, maxDepth), 1))),
		"declared 4 GiB":  with("targets", msgpack.RawMessage{0xc6, 0xff, 0xff, 0xff, 0xff}),
		"trailing bytes":  append(with("version", 1), 0),
		"over the limit":  with("targets", make([]byte, 1<<16)),
		"not even a map":  []byte("<html>"),
		"extension value": with("later", msgpack.RawMessage{0xd4, 1, 1}),
	} {
		if _, err := Decode(zst.Compress(data), 1<<16); err == nil {
			t.Errorf("%s: accepted", name)
		}
	}
}

func TestHints(t *testing.T) {
	file := EncodeHints(map[string][]string{
		"linux-64": {"a", "../b", "c"}, "noarch": {"n"}, "osx-64": slices.Repeat([]string{"x"}, MaxHints+1),
	})
	for subdir, want := range map[string][]string{"linux-64": {"a", "c"}, "win-64": {"n"}, "osx-64": slices.Repeat([]string{"x"}, MaxHints)} {
		if got, err := DecodeHints(file, subdir); err != nil || !slices.Equal(got, want) {
			t.Errorf("%s: %d names, %v", subdir, len(got), err)
		}
	}
	tooMany, _ := msgpack.Marshal(map[string][]string{"noarch": slices.Repeat([]string{"x"}, MaxHints+1)})
	if _, err := DecodeHints(zst.Compress(tooMany), "noarch"); err == nil {
		t.Error("accepted more than MaxHints names")
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(with("later", []any{1.5, nil, "x"}))
	f.Add(sample.Encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, file := range [][]byte{data, zst.Compress(data)} {
			if names, _ := DecodeHints(file, "roots"); len(names) > MaxHints {
				t.Fatalf("%d hints", len(names))
			}
			b, err := Decode(file, 1<<20)
			if err != nil {
				continue
			}
			if again, err := Decode(b.Encode(), 2<<20); err != nil || !reflect.DeepEqual(again, b) {
				t.Fatalf("%q came back as %q, %v", b, again, err)
			}
		}
	})
}

func TestTheWrittenBytes(t *testing.T) {
	hints := EncodeHints(map[string][]string{"c": {"x"}, "b": {"y", "z"}, "a": nil})
	filtered, err := FilterHints(hints, []string{"b", "c"}, func(name string) bool { return name == "z" })
	if err != nil {
		t.Fatal(err)
	}
	for want, file := range map[string][]byte{
		"\x85\xa5roots\x92\xc4\x02r1\xc4\x02r2\xa8snapshot\xc4\x02sn\xa7targets\xc4\x02ta\xa9timestamp\xc4\x02ts\xa7version\x01": sample.Encode(),
		"\x83\xa1a\x90\xa1b\x92\xa1y\xa1z\xa1c\x91\xa1x": hints,
		"\x82\xa1b\x91\xa1z\xa1c\x90":                    filtered,
	} {
		if got, err := zst.Decompress(file, MaxSize); err != nil || string(got) != want {
			t.Errorf("got %q, %v, want %q", got, err, want)
		}
	}
}
