package shard

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/tufshard/tufshard/internal/codec/zst"
)

type object = map[string]any

// encode uses msgpack/v5, with the canonical settings or the opposite ones.
func encode(t testing.TB, value any, canonical bool) []byte {
	var out bytes.Buffer
	encoder := msgpack.NewEncoder(&out)
	encoder.SetSortMapKeys(canonical)
	encoder.UseCompactInts(canonical)
	if err := encoder.Encode(value); err != nil {
		t.Fatal(err)
	}
	return out.Bytes()
}

func fields(extra object) object {
	r := object{"name": "a", "version": "1", "build": "0", "build_number": int64(0)}
	for key, value := range extra {
		r[key] = value
	}
	return r
}

var sum = bytes.Repeat([]byte{0xab}, 32)

func sampleShard(t testing.TB) Shard {
	return Shard{
		Records: []Record{
			mustRecord(t, "a-1-0.conda", fmt.Sprintf(`"sha256":"%x","md5":"%x","timestamp":1.6e12`, sum, sum[:16])),
			mustRecord(t, "a-1-0.tar.bz2", `"depends":["b"]`),
			// With their extension, these two sort the other way round.
			mustRecord(t, "a-1-0.whl", ""), mustRecord(t, "a-1-0+.whl", ""), mustRecord(t, "a-1-0.egg", ""),
		},
		Removed: []string{"a-0-1.conda", "a-0-0.conda", "a-0-1.conda"},
	}
}

func TestMarshalIsCanonicalInAnyOrder(t *testing.T) {
	want := encode(t, object{
		"packages":       object{"a-1-0.tar.bz2": fields(object{"depends": []string{"b"}})},
		"packages.conda": object{"a-1-0.conda": fields(object{"sha256": sum, "md5": sum[:16], "timestamp": int64(1.6e12)})},
		"removed":        []string{"a-0-0.conda", "a-0-1.conda"},
		"v3":             object{"whl": object{"a-1-0": fields(nil), "a-1-0+": fields(nil)}, "egg": object{"a-1-0": fields(nil)}},
	}, true)
	s, random := sampleShard(t), rand.New(rand.NewPCG(1, 2))
	for range 50 {
		random.Shuffle(len(s.Records), func(i, j int) { s.Records[i], s.Records[j] = s.Records[j], s.Records[i] })
		records, removed := slices.Clone(s.Records), slices.Clone(s.Removed)
		if got := s.Marshal(); !bytes.Equal(got, want) {
			t.Fatalf("got %x\nwant %x", got, want)
		}
		if !slices.EqualFunc(records, s.Records, Record.Equal) || !slices.Equal(removed, s.Removed) {
			t.Fatal("Marshal changed its receiver")
		}
	}
	empty := encode(t, object{"packages": object{}, "packages.conda": object{}, "removed": []string{}}, true)
	if got := (Shard{}).Marshal(); !bytes.Equal(got, empty) {
		t.Errorf("an empty shard is %x", got)
	}
}

func foreignShard(t testing.TB) []byte {
	numbers := slices.Repeat([]int{0xab}, 16)
	return encode(t, object{
		"packages": nil, "unknown": []any{object{"x": 1}},
		"packages.conda": object{"a-1-0.conda": fields(object{"sha256": fmt.Sprintf("%X", sum), "md5": numbers, "timestamp": 1.6e12, "depends": nil})},
		"v3":             object{"tar.bz2": object{"a-2-0": fields(object{"legacy_bz2_md5": sum[:16]})}},
	}, false)
}

func TestDecodeNormalisesOtherToolsShards(t *testing.T) {
	s, err := Decode(zst.Compress(foreignShard(t)))
	if err != nil || len(s.Records) != 2 {
		t.Fatal(s, err)
	}
	if !s.Records[0].Equal(sampleShard(t).Records[0]) {
		t.Error("the record differs from the same one read from JSON")
	}
	want := encode(t, object{"tar.bz2": object{"a-2-0": fields(object{"legacy_bz2_md5": fmt.Sprintf("%x", sum[:16])})}}, true)
	if s.Records[1].FileName() != "a-2-0.tar.bz2" || !bytes.HasSuffix(s.Marshal(), want) {
		t.Errorf("%s left v3: %x", s.Records[1].FileName(), s.Marshal())
	}
}

func TestDecodeRefuses(t *testing.T) {
	with := func(extra object) []byte {
		return encode(t, object{"packages": object{"a.tar.bz2": fields(extra)}}, true)
	}
	deep := msgpack.RawMessage(strings.Repeat("\x91", 100) + "\x90")
	for want, data := range map[string][]byte{
		"not a msgpack map": {0x90},
		"more data follows": append(with(nil), 0),
		"damaged":           []byte("\x81\xa8packages\xdf\xff\xff\xff\xff"),
		"appears twice":     []byte("\x82\xa8packages\x80\xa8packages\x80"),
		"illegal package":   with(object{"name": "../a"}),
		"levels deep":       with(object{"x": deep}),
		"not valid UTF-8":   with(object{"x": "\xff"}),
		"over the limit":    with(object{"x": strings.Repeat("x", 1<<20)}),
		"64 hex digits":     with(object{"sha256": sum[:31]}),
		"list of strings":   encode(t, object{"removed": []int{1}}, true),
		"illegal file name": encode(t, object{"removed": []string{"../a.conda"}}, true),
		"v3 is empty":       encode(t, object{"v3": object{"": object{}}}, true),
		`"a.conda" twice`:   encode(t, object{"packages.conda": object{"a.conda": fields(nil)}, "v3": object{"conda": object{"a": fields(nil)}}}, true),
		"more than 2097152": append([]byte("\x81\xa7removed\xdd\x00\x20\x00\x01"), bytes.Repeat([]byte("\xa3a.b"), maxRemoved+1)...),
	} {
		if _, err := Decode(zst.Compress(data)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	// Only a frame header, which declares one byte more than MaxSize.
	if _, err := Decode([]byte("\x28\xb5\x2f\xfd\xa0\x01\x00\x00\x08\x01\x00\x00")); err == nil || !strings.Contains(err.Error(), "over the limit") {
		t.Errorf("a huge shard gave %v", err)
	}
	whole := sampleShard(t).Marshal()
	for size := range whole {
		if _, err := unmarshal(whole[:size]); err == nil {
			t.Fatalf("accepted the first %d bytes", size)
		}
	}
}

func FuzzShard(f *testing.F) {
	f.Add(sampleShard(f).Marshal())
	f.Add(foreignShard(f))
	f.Fuzz(func(t *testing.T, data []byte) {
		s, err := unmarshal(data)
		if err != nil {
			return
		}
		canonical := s.Marshal()
		again, err := unmarshal(canonical)
		if err != nil || !slices.EqualFunc(s.Records, again.Records, Record.Equal) || !slices.Equal(s.Removed, again.Removed) {
			t.Fatalf("the shard changed when it was written and read again: %v", err)
		}
		var generic any
		if err := msgpack.Unmarshal(canonical, &generic); err != nil || !bytes.Equal(encode(t, generic, true), canonical) {
			t.Fatalf("msgpack/v5 does not find %x canonical: %v", canonical, err)
		}
		for _, r := range s.Records {
			text, _ := r.MarshalJSON()
			parsed, err := ParseRecord("a.conda", text)
			if back, _ := parsed.MarshalJSON(); err != nil || !bytes.Equal(back, text) || parsed.Name() != r.Name() {
				t.Fatalf("%s came back as %s, %v", text, back, err)
			}
		}
		s.DependencyNames()
	})
}

func BenchmarkShard(b *testing.B) {
	var s Shard
	for i := range 1000 {
		s.Records = append(s.Records, mustRecord(b, fmt.Sprintf("a-%d-0.conda", i), fmt.Sprintf(
			`"depends":["libgcc >=13","libzlib >=1.3.1,<2.0a0","python >=3.12,<3.13.0a0","python_abi 3.12.* *_cp312"],`+
				`"license":"MIT","md5":"%x","sha256":"%x","size":123456,"subdir":"linux-64","timestamp":1700000000000`, sum[:16], sum)))
	}
	data := s.Marshal()
	b.Run("Decode", func(b *testing.B) {
		for b.Loop() {
			if _, err := unmarshal(data); err != nil {
				b.Fatal(err)
			}
		}
	})
	b.Run("DecodeWithMsgpackV5", func(b *testing.B) {
		for b.Loop() {
			if err := msgpack.Unmarshal(data, new(any)); err != nil {
				b.Fatal(err)
			}
		}
	})
	b.Run("Marshal", func(b *testing.B) {
		for b.Loop() {
			s.Marshal()
		}
	})
}
