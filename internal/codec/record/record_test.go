package record_test

import (
	"bytes"
	"encoding/json/jsontext"
	"encoding/json/v2"
	"slices"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/record"
)

var place = record.Place{Key: "a-1-0.conda"}

// withFields is a valid record, with these members added or replaced.
func withFields(t *testing.T, members string) []byte {
	t.Helper()
	var fields map[string]jsontext.Value
	for _, text := range []string{`"name":"a","version":"1","build":"0","build_number":0`, members} {
		if err := json.Unmarshal([]byte("{"+text+"}"), &fields); err != nil {
			t.Fatal(err)
		}
	}
	text, _ := json.Marshal(fields)
	return text
}

func parse(t *testing.T, place record.Place, members string) record.Record {
	t.Helper()
	r, err := new(record.Parser).FromJSON(place, withFields(t, members))
	if err != nil {
		t.Fatalf("%.200s: %v", members, err)
	}
	return r
}

func field(r record.Record, name string) string {
	return string(msgpack.AppendJSON(nil, r.Fields().Get(name)))
}

func wantError(t *testing.T, what string, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("%.200s: got %v, want %q", what, err, text)
	}
}

func TestFieldsAreNormalised(t *testing.T) {
	for _, c := range []struct{ name, given, want string }{
		{"md5", `"` + strings.Repeat("AB", 16) + `"`, `"` + strings.Repeat("ab", 16) + `"`},
		{"md5", "[1" + strings.Repeat(",1", 15) + "]", `"` + strings.Repeat("01", 16) + `"`},
		{"md5", `""`, "null"},
		{"legacy_bz2_md5", `"` + strings.Repeat("AB", 16) + `"`, `"` + strings.Repeat("ab", 16) + `"`},
		{"size", "1e3", "1000"},
		{"license", "null", "null"},
		{"timestamp", "1600000000.5", "1600000000500"},
		{"noarch", "true", `"generic"`},
		{"noarch", `{"type":"Python"}`, `"python"`},
		{"noarch", "false", "null"},
		{"features", `["x","y"]`, `"x y"`},
		{"track_features", `["x","y"]`, `["x","y"]`},
		{"run_exports", `["x"]`, `{"weak":["x"]}`},
		{"extra_depends", `{"test":"x"}`, `{"test":["x"]}`},
		{"version", `"2!1.1.1_+local.1"`, `"2!1.1.1_+local.1"`},
		{"unknown", `{"b":[1,null],"a":0.5}`, `{"a":0.5,"b":[1]}`},
	} {
		r := parse(t, place, `"`+c.name+`":`+c.given)
		if got := field(r, c.name); got != c.want {
			t.Errorf("%s %s became %s, want %s", c.name, c.given, got, c.want)
		}
		if again, err := new(record.Parser).FromMsgpack(place, r.Fields()); err != nil || !again.Equal(r) {
			t.Errorf("%s %s changed when it was read again: %v", c.name, c.given, err)
		}
	}
}

func TestARefusalNamesTheField(t *testing.T) {
	for name, values := range map[string][]string{
		"name":          {`"../a"`, `1`},
		"version":       {`""`, `"1..2"`, `"x!1"`, `"1-2_3"`, `"1+"`, `"1 2"`, `"18446744073709551616"`, `1`},
		"build":         {`0`},
		"build_number":  {`-1`, `"0"`, `0.5`},
		"size":          {`9223372036854775808`},
		"depends":       {`"b"`, `[1]`},
		"purls":         {`["pypi/a"]`},
		"sha256":        {`"ab"`, `"` + strings.Repeat("x", 64) + `"`, "[256" + strings.Repeat(",0", 31) + "]"},
		"timestamp":     {`-1`, `253402207201`, `253402207200001`, `"now"`},
		"noarch":        {`"java"`},
		"extra_depends": {`["b"]`, `{"test":[1]}`},
	} {
		for _, value := range values {
			_, err := new(record.Parser).FromJSON(place, withFields(t, `"`+name+`":`+value))
			wantError(t, name+" "+value, err, `"`+name+`" `)
		}
	}
}

func TestRecordsAreRefused(t *testing.T) {
	for text, want := range map[string]string{
		`[]`:                       "is a list, not an object",
		`{"name":"a","build":"0"}`: `lacks ["version" "build_number"]`,
		`{"name":"a","name":"b"}`:  "appears twice",
		`{"name":`:                 "invalid JSON",
	} {
		_, err := new(record.Parser).FromJSON(place, []byte(text))
		wantError(t, text, err, want)
	}
}

func TestTheSizeLimit(t *testing.T) {
	padded := func(n int) []byte { return withFields(t, `"pad":"`+strings.Repeat("x", n)+`"`) }
	room := record.MaxSize - len(padded(0))
	var parser record.Parser
	if _, err := parser.FromJSON(place, padded(room)); err != nil {
		t.Error(err)
	}
	_, err := parser.FromJSON(place, padded(room+1))
	wantError(t, "long JSON", err, "over the limit")
	_, err = parser.FromMsgpack(place, make([]byte, record.MaxSize+1))
	wantError(t, "long msgpack", err, "over the limit")
	_, err = parser.FromJSON(place, withFields(t, `"pad":[0.1`+strings.Repeat(",0.1", record.MaxSize/8)+"]"))
	wantError(t, "JSON that grows as msgpack", err, "over the limit")
}

func TestPlaces(t *testing.T) {
	for _, c := range []struct {
		given, want record.Place
		section     string
	}{
		{record.Place{Key: "a-1-0.tar.bz2"}, record.Place{Key: "a-1-0.tar.bz2"}, record.SectionTarBz2},
		{record.Place{Key: "a-1-0.CONDA"}, record.Place{Key: "a-1-0.CONDA"}, record.SectionConda},
		{record.Place{Key: "a-1-0.whl"}, record.Place{Extension: "whl", Key: "a-1-0"}, record.SectionV3},
		{record.Place{Extension: "tar.bz2", Key: "a-1-0"}, record.Place{Extension: "tar.bz2", Key: "a-1-0"}, record.SectionV3},
	} {
		r := parse(t, c.given, "")
		if r.Place() != c.want || r.Section() != c.section || r.FileName() != c.given.FileName() {
			t.Errorf("%v is at %v in %s", c.given, r.Place(), r.Section())
		}
		stored := r.AppendStored(nil)
		if back := record.FromStored(append(stored, "more"...)); !back.Equal(r) || string(back.Name()) != "a" || record.StoredSize(stored) != len(stored) {
			t.Errorf("%v came back as %v", r, back)
		}
	}
	for _, key := range []string{"../a-1-0.conda", "a-1-0.", "repodata.json", strings.Repeat("a", 256) + ".conda"} {
		if _, err := new(record.Parser).FromJSON(record.Place{Key: key}, withFields(t, "")); err == nil {
			t.Errorf("accepted %q", key)
		}
	}
}

func TestAccessors(t *testing.T) {
	r := parse(t, place, `"size":7,"sha256":"`+strings.Repeat("01", 32)+`","constrains":["x"],"depends":["b","c"],"extra_depends":{"test":["d"]}`)
	sum, hasSum := r.SHA256()
	if size, hasSize := r.Size(); size != 7 || !hasSize || !hasSum || !bytes.Equal(sum[:], bytes.Repeat([]byte{1}, 32)) {
		t.Errorf("size %d, SHA-256 %x", size, sum)
	}
	if _, hasSum := parse(t, place, "").SHA256(); hasSum {
		t.Error("found a hash in a record without one")
	}
	for last, want := range map[string][]string{"": {"b", "c", "d"}, "b": {"b"}, "d": {"b", "c", "d"}} {
		var got []string
		all := r.EachDependency(func(spec []byte) bool {
			got = append(got, string(spec))
			return string(spec) != last
		})
		if !slices.Equal(got, want) || all != (last == "") {
			t.Errorf("up to %q: %q, %v", last, got, all)
		}
	}
}

func TestRecordsOutlastTheParsersNextCall(t *testing.T) {
	for _, room := range []int{0, 60, 1000} {
		parser := record.Parser{Arena: make([]byte, 0, room)}
		first, _ := parser.FromJSON(place, withFields(t, `"build":"x"`))
		second, _ := parser.FromJSON(place, withFields(t, `"build":"y"`))
		if field(first, "build") != `"x"` || field(second, "build") != `"y"` {
			t.Errorf("an arena of %d bytes: %s, %s", room, first.Fields(), second.Fields())
		}
	}
}

func TestChange(t *testing.T) {
	before := parse(t, place, `"license":"MIT","depends":["b"],"run_exports":{"weak":["w"],"strong":["s"]}`)
	change := func(text string) (record.Record, error) {
		changes, _ := (&msgpack.Builder{KeepNil: true}).FromJSON([]byte(text))
		return new(record.Parser).Change(before, changes)
	}
	after, err := change(`{"license":null,"depends":["c"],"run_exports":{"strong":null,"noarch":["n"]}}`)
	if want := parse(t, place, `"depends":["c"],"run_exports":{"weak":["w"],"noarch":["n"]}`); err != nil || !after.Equal(want) {
		t.Errorf("got %s, %v", msgpack.AppendJSON(nil, after.Fields()), err)
	}
	if !record.SameField(before, after, "name") || !record.SameField(before, after, "absent") || record.SameField(before, after, "license") {
		t.Error("SameField is wrong")
	}
	_, err = change(`{"version":null}`)
	wantError(t, "deleting the version", err, "lacks")
}

// Publishing parses millions of records, each with a parser and an arena that are reused.
func TestParsingAllocatesLittle(t *testing.T) {
	text := withFields(t, `"depends":["b","c"],"size":70000,"timestamp":1600000000000,"sha256":"`+strings.Repeat("01", 32)+`"`)
	parser, arena := new(record.Parser), make([]byte, 0, 1000)
	allocations := testing.AllocsPerRun(100, func() {
		parser.Arena = arena
		_, _ = parser.FromJSON(place, text)
	})
	if allocations > 10 { // none, but the race detector empties pools at random
		t.Errorf("%v allocations a record", allocations)
	}
}
