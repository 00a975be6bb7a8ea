package msgpack

import (
	"bytes"
	"encoding/json"
	"encoding/json/jsontext"
	"fmt"
	"math"
	"math/big"
	"math/rand/v2"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/vmihailenco/msgpack/v5"
)

// viaLibraries is the canonical form as encoding/json and msgpack/v5 make it.
func viaLibraries(t *testing.T, text []byte) []byte {
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	var value any
	if err := decoder.Decode(&value); err != nil {
		t.Fatal(err)
	}
	var out bytes.Buffer
	encoder := msgpack.NewEncoder(&out)
	encoder.SetSortMapKeys(true)
	encoder.UseCompactInts(true)
	if err := encoder.Encode(simplified(value)); err != nil {
		t.Fatal(err)
	}
	return out.Bytes()
}

func simplified(value any) any {
	switch v := value.(type) {
	case json.Number:
		f, _ := v.Float64()
		whole, ok := new(big.Int).SetString(string(v), 10)
		if !ok && f == math.Trunc(f) {
			whole, _ = big.NewFloat(f).Int(nil)
		}
		switch {
		case whole != nil && whole.IsInt64():
			return whole.Int64()
		case whole != nil && whole.IsUint64():
			return whole.Uint64()
		case float64(float32(f)) == f:
			return float32(f)
		}
		return f
	case []any:
		kept := []any{}
		for _, item := range v {
			if item != nil {
				kept = append(kept, simplified(item))
			}
		}
		return kept
	case map[string]any:
		for key, member := range v {
			if v[key] = simplified(member); member == nil {
				delete(v, key)
			}
		}
	}
	return value
}

func jsonSeeds() []string {
	seeds := []string{`{"b":[1,null,{"z":null,"y":true}],"a":"é\u00e9\ud83d\ude42\n\"\\","":false}`, ` [ ] `, `{ }`, `null`,
		`1.0`, `-0`, `-0.0`, `1e3`, `0.5`, `0.1`, `1e300`, `1e999`, `1.8446744073709552e19`, `18446744073709551615`, `18446744073709551616`,
		`-9223372036854775808`, `-9223372036854775809`, `01`, `1.`, `-`, `+1`, `[1,]`, `{"a":1,}`, `{"a" 1}`, `{1:1}`, `[1 2]`, `[}`, `{]`, `{"a":}`, `{[]:1}`, `{true:1}`, `[`, ` `, `1 2`, `nul`, ``,
		`{"a":1,"a":2}`, `{"a":null,"b":0,"\u0061":2}`, `"\ud800"`, "\"\xff\"", "\"a\x01\"", "\"1234567\x7f\t\"", `"abc`, `"abc\`}
	for bits := range 64 {
		for _, n := range []int64{1<<bits - 1, 1 << bits, -1 << bits, -1<<bits - 1} {
			seeds = append(seeds, strconv.FormatInt(n, 10))
		}
	}
	for _, n := range []int{15, 16, 31, 32, 255, 256} {
		seeds = append(seeds, ofLength(n)...)
	}
	return seeds
}

func ofLength(n int) []string {
	members := make([]string, n)
	for i := range members {
		members[i] = fmt.Sprintf(`"%d":0`, n-i)
	}
	return []string{`"` + strings.Repeat("x", n) + `"`, "[0" + strings.Repeat(",0", n-1) + "]", "{" + strings.Join(members, ",") + "}"}
}

func checkJSON(t *testing.T, text []byte) {
	given := bytes.Clone(text)
	got, err := new(Builder).FromJSON(text)
	if !bytes.Equal(text, given) {
		t.Fatalf("changed %.200q", given)
	}
	valid := jsontext.Value(text).IsValid()
	if err != nil {
		if !valid && !regexp.MustCompile("invalid JSON: |appears twice|levels deep|64 bits").MatchString(err.Error()) {
			t.Fatalf("%.200q: %v does not say what is wrong", text, err)
		}
		if valid && !strings.Contains(err.Error(), "levels deep") && !strings.Contains(err.Error(), "64 bits") {
			t.Fatalf("refused %.200q: %v", text, err)
		}
		return
	}
	if !valid {
		t.Fatalf("accepted %.200q", text)
	}
	if want := viaLibraries(t, text); !bytes.Equal(got, want) {
		t.Fatalf("%.200q gave %.200x, want %.200x", text, got, want)
	}
	checkCanonical(t, got)
}

func checkCanonical(t *testing.T, value Value) {
	if size := Scan(value, 0); size != len(value) && value.Kind() != Nil {
		t.Fatalf("Scan took %d bytes of %.200x", size, value)
	}
	if back := viaLibraries(t, AppendJSON(nil, value)); !bytes.Equal(back, value) {
		t.Fatalf("%.200x came back from JSON as %.200x", value, back)
	}
}

func FuzzFromJSON(f *testing.F) {
	for _, seed := range jsonSeeds() {
		f.Add([]byte(seed))
	}
	f.Fuzz(checkJSON)
}

func TestLongValues(t *testing.T) {
	for _, text := range append(ofLength(65535), ofLength(65536)...) {
		checkJSON(t, []byte(text))
	}
}

func FuzzFromMsgpack(f *testing.F) {
	for _, seed := range jsonSeeds() {
		if value, err := (&Builder{KeepNil: true}).FromJSON([]byte(seed)); err == nil {
			f.Add([]byte(value))
		}
	}
	for _, seed := range []string{"\xcc\x01", "\xd0\x01", "\xd1\xff\xff", "\xd9\x01a", "\xdc\x00\x00", "\xc4\x01a", "\xa1\xff", "\xc1",
		"\xcb\x3f\xf0\x00\x00\x00\x00\x00\x00", "\xca\x7f\xc0\x00\x00", "\x82\xa1b\x01\xa1a\x01", "\x82\xa1a\x01\xa1a\x01",
		"\x81\x01\x01", "\xdd\xff\xff\xff\xff", "\xd4\x00\x00"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		size := Scan(data, 0)
		got, err := new(Builder).FromMsgpack(data)
		if unchanged := err == nil && got.Kind() != Nil && bytes.HasPrefix(data, got); unchanged != (size > 0) {
			t.Fatalf("Scan of %x gave %d, and the builder %x, %v", data, size, got, err)
		}
		if err != nil {
			return
		}
		checkCanonical(t, got)
		want, wantErr := msgpack.NewDecoder(bytes.NewReader(data)).DecodeRaw()
		if cut, _, err := Value(data).Cut(); err != nil || wantErr != nil || !bytes.Equal(cut, want) {
			t.Fatalf("Cut of %x gave %x, %v; msgpack/v5 gave %x, %v", data, cut, err, want, wantErr)
		}
	})
}

func TestDepthLimit(t *testing.T) {
	for depth, ok := range map[int]bool{MaxDepth: true, MaxDepth + 1: false, 1 << 20: false} {
		_, jsonErr := new(Builder).FromJSON([]byte(strings.Repeat("[", depth) + strings.Repeat("]", depth)))
		nested := Value(strings.Repeat("\x91", depth-1) + "\x90")
		_, msgpackErr := new(Builder).FromMsgpack(nested)
		if (jsonErr == nil) != ok || (msgpackErr == nil) != ok || (Scan(nested, 0) > 0) != ok {
			t.Errorf("depth %d: %v, %v", depth, jsonErr, msgpackErr)
		}
	}
}

// randomValue has every type that JSON has, and integers of every width.
func randomValue(random *rand.Rand, depth int) any {
	text := func() string { return strings.Repeat(string(rune(random.IntN(0x300))), random.IntN(1<<random.IntN(9))) }
	switch n := random.IntN(20); random.IntN(7 - min(depth, 2)) {
	case 0:
		return text()
	case 1:
		return random.Uint64() >> random.IntN(64)
	case 2:
		return int64(random.Uint64()) >> random.IntN(64)
	case 3:
		return float64(2*n+1) / float64(2+8*random.IntN(2))
	case 4:
		return n%2 == 0
	case 5:
		items := make([]any, n)
		for i := range items {
			items[i] = randomValue(random, depth+1)
		}
		return items
	default:
		members := map[string]any{}
		for range n {
			members[text()] = randomValue(random, depth+1)
		}
		return members
	}
}

func TestReadingAgreesWithMsgpackV5(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var builder Builder
	for range 1000 {
		value := randomValue(random, 0)
		text, _ := json.Marshal(value)
		wide, _ := msgpack.Marshal(value) // with keys in any order, and numbers at their full width
		checkJSON(t, text)
		got, err := builder.FromMsgpack(wide)
		if want := viaLibraries(t, text); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("%.200x gave %.200x, %v, want %.200x", wide, got, err, want)
		}
		var decoded any
		if err := msgpack.Unmarshal(got, &decoded); err != nil || fmt.Sprint(plain(wide)) != fmt.Sprint(decoded) {
			t.Fatalf("%.200x read as %.200v, want %.200v, %v", wide, plain(wide), decoded, err)
		}
	}
}

// plain reads a value through its methods.
func plain(v Value) any {
	switch v.Kind() {
	case Map:
		members := map[string]any{}
		for key, member := range v.ToMap() {
			members[key] = plain(member)
		}
		return members
	case Array:
		var items []any
		for item := range v.Items() {
			items = append(items, plain(item))
		}
		return items
	case String:
		return string(v.Bytes())
	case Bool:
		return v.Bool()
	case Float:
		f, _ := v.Float()
		return f
	}
	if n, ok := v.Int(); ok {
		return n
	}
	return string(AppendJSON(nil, v)) // beyond int64
}
