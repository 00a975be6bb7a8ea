package shard

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/codec/zst"
)

func sampleIndex() Index {
	return Index{
		Info{Subdir: "noarch", ShardsBaseURL: "./shards/", CreatedAt: "2026-01-02T03:04:05.000Z", Extra: []byte(`{"channel_relations":{"base":"../b"}}`)},
		[]Entry{{Name: "a", SHA256: [32]byte(sum)}, {Name: "b", Gone: true}},
	}
}

func TestIndexIsCanonicalAndKeepsEmptyStrings(t *testing.T) {
	want := encode(t, object{"version": 1, "shards": object{"a": sum, "b": nil}, "info": object{"subdir": "noarch", "base_url": "",
		"shards_base_url": "./shards/", "created_at": "2026-01-02T03:04:05.000Z", "channel_relations": object{"base": "../b"}}}, true)
	x := sampleIndex()
	if got, err := DecodeIndex(zst.Compress(want)); err != nil || !reflect.DeepEqual(got, x) {
		t.Errorf("decoded %+v, %v", got, err)
	}
	slices.Reverse(x.Shards)
	x.Info.Extra = []byte(`{"subdir":"other", "channel_relations":{"overrides":null,"base":"../b"}}`)
	if got := x.Marshal(); !bytes.Equal(got, want) {
		t.Errorf("got %q\nwant %q", got, want)
	}
}

func foreignIndex(t testing.TB) []byte {
	return encode(t, object{"info": object{"base_url": nil, "created_at": 17}, "removed": []string{},
		"shards": object{"c": fmt.Sprintf("%x", sum), "b": slices.Repeat([]int{0xab}, 32), "a": sum}}, false)
}

func TestDecodeIndexOfOtherTools(t *testing.T) {
	want := Index{Shards: []Entry{{"a", [32]byte(sum), false}, {"b", [32]byte(sum), false}, {"c", [32]byte(sum), false}}}
	if got, err := DecodeIndex(zst.Compress(foreignIndex(t))); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("decoded %+v, %v", got, err)
	}
}

func TestDecodeIndexRefuses(t *testing.T) {
	for want, data := range map[string][]byte{
		"only version 1":   encode(t, object{"version": 2, "shards": object{}}, true),
		`lacks "shards"`:   Shard{}.Marshal(),
		"illegal package":  encode(t, object{"shards": object{"../a": sum}}, true),
		"not a SHA-256":    encode(t, object{"shards": object{"a": sum[:5]}}, true),
		"must be a string": encode(t, object{"shards": object{}, "info": object{"base_url": 1}}, true),
		"over the limit":   encode(t, object{"shards": object{}, "info": object{"x": make([]byte, 1<<20)}}, true),
		"a name twice":     []byte("\x81\xa6shards\x82\xa1a\xc0\xa1a\xc0"),
	} {
		if _, err := DecodeIndex(zst.Compress(data)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestApplyAgreesWithAMap(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	var index Index
	model := map[string]Entry{}
	for step := range 300 {
		update := Index{Info: Info{CreatedAt: fmt.Sprint(step)}}
		for _, n := range random.Perm(20)[:random.IntN(8)] {
			e := Entry{fmt.Sprint("p", n), [32]byte{byte(step)}, random.IntN(3) == 0}
			if update.Shards, model[e.Name] = append(update.Shards, e), e; e.Gone {
				delete(model, e.Name)
			}
		}
		before, next := index.Marshal(), index.Apply(update)
		want := slices.SortedFunc(maps.Values(model), func(a, b Entry) int { return strings.Compare(a.Name, b.Name) })
		if !slices.Equal(next.Shards, want) || next.Info.CreatedAt != update.Info.CreatedAt || !bytes.Equal(index.Marshal(), before) {
			t.Fatalf("step %d: got %v, want %v", step, next, want)
		}
		index = next
	}
}

func FuzzIndex(f *testing.F) {
	f.Add(sampleIndex().Marshal())
	f.Add(foreignIndex(f))
	f.Fuzz(func(t *testing.T, data []byte) {
		x, err := unmarshalIndex(data)
		if err != nil {
			return
		}
		if again, err := unmarshalIndex(x.Marshal()); err != nil || !reflect.DeepEqual(x, again) {
			t.Fatalf("%+v came back as %+v, %v", x, again, err)
		}
	})
}

func BenchmarkIndexOf30000Names(b *testing.B) {
	x, random := Index{}, rand.NewChaCha8([32]byte{})
	for i := range 30000 {
		e := Entry{Name: fmt.Sprintf("package-%06d", i)}
		_, _ = random.Read(e.SHA256[:])
		x.Shards = append(x.Shards, e)
	}
	compressed := zst.Compress(x.Marshal())
	b.Run("Decode", func(b *testing.B) {
		for b.Loop() {
			if _, err := DecodeIndex(compressed); err != nil {
				b.Fatal(err)
			}
		}
	})
	b.Run("Marshal", func(b *testing.B) {
		for b.Loop() {
			x.Marshal()
		}
	})
}
