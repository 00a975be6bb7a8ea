package shard

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/base/layout"
)

// recordJSON is a valid record of name a, with members added or replaced.
func recordJSON(t testing.TB, members string) []byte {
	fields := map[string]json.RawMessage{"name": []byte(`"a"`), "version": []byte(`"1"`), "build": []byte(`"0"`), "build_number": []byte("0")}
	if err := json.Unmarshal([]byte("{"+members+"}"), &fields); err != nil {
		t.Fatal(err)
	}
	text, err := json.Marshal(fields)
	if err != nil {
		t.Fatal(err)
	}
	return text
}

func mustRecord(t testing.TB, file, members string) Record {
	t.Helper()
	r, err := ParseRecord(file, recordJSON(t, members))
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func TestNormalisation(t *testing.T) {
	upper, lower := strings.Repeat("AB", 16), strings.Repeat("ab", 16)
	for _, c := range []struct{ field, in, want string }{
		{"depends", `null`, ``}, {"depends", `["b",null]`, `["b"]`}, {"size", `12.0`, `12`},
		{"md5", `"` + upper + `"`, `"` + lower + `"`}, {"md5", `""`, ``}, {"legacy_bz2_md5", `"` + upper + `"`, `"` + lower + `"`},
		{"timestamp", `1600000000`, `1600000000`}, {"timestamp", `1600000000.25`, `1600000000250`},
		{"timestamp", `1600000000123.9`, `1600000000123`}, {"timestamp", `1.6e12`, `1600000000000`}, {"timestamp", `0.5`, `0`},
		{"noarch", `true`, `"generic"`}, {"noarch", `false`, ``}, {"noarch", `""`, ``}, {"noarch", `"Python"`, `"python"`},
		{"noarch", `{"type":"python"}`, `"python"`}, {"noarch", `{"python":{}}`, `"python"`}, {"noarch", `{"x":1}`, `"generic"`}, {"noarch", `{}`, ``},
		{"track_features", `"a b"`, `"a b"`}, {"track_features", `["a"]`, `["a"]`}, {"features", `["a","b"]`, `"a b"`},
		{"run_exports", `["b"]`, `{"weak":["b"]}`}, {"run_exports", `{"strong":"b","weak":null}`, `{"strong":["b"]}`},
		{"version", `"1!2.0RC1_+x.1"`, `"1!2.0RC1_+x.1"`}, {"purls", `["pkg:pypi/a"]`, `["pkg:pypi/a"]`},
		{"new", `{"z":[1.5,-7,null],"a":"é"}`, `{"a":"é","z":[1.5,-7]}`},
	} {
		text, _ := mustRecord(t, "a-1-0.conda", fmt.Sprintf("%q:%s", c.field, c.in)).MarshalJSON()
		var got map[string]json.RawMessage
		if err := json.Unmarshal(text, &got); err != nil || string(got[c.field]) != c.want {
			t.Errorf("%s %s became %s, %v; want %s", c.field, c.in, got[c.field], err, c.want)
		}
	}
}

func TestInvalidRecordsNameTheirField(t *testing.T) {
	for field, values := range map[string][]string{
		"name": {`null`, `"A"`, `"../a"`, `"__a"`, `1`}, "build": {`null`, `0`}, "build_number": {`null`, `-1`, `"0"`, `0.5`},
		"version": {`null`, `1.0`, `""`, `"1..2"`, `"1."`, `"1 2"`, `"1.*"`, `"a!1"`, `"1+"`, `"1-2_3"`, `"18446744073709551616"`},
		"depends": {`"b"`, `[1]`, `{}`}, "constrains": {`[[]]`}, "size": {`-1`, `"1"`, `9223372036854775808`}, "license": {`["MIT"]`},
		"md5": {`"abc"`, `"` + strings.Repeat("g", 32) + `"`, `[1]`}, "sha256": {`"` + strings.Repeat("a", 32) + `"`},
		"timestamp": {`-1`, `"2020"`, `253402300000`, `1e18`}, "noarch": {`"rust"`, `1`}, "track_features": {`1`}, "features": {`[1]`},
		"run_exports": {`"b"`, `{"weak":[1]}`}, "extra_depends": {`["b"]`}, "purls": {`["x"]`}, "attestations_sha256": {`"x"`},
	} {
		for _, value := range values {
			_, err := ParseRecord("a-1-0.conda", recordJSON(t, fmt.Sprintf("%q:%s", field, value)))
			if err == nil || !strings.Contains(err.Error(), `"`+field+`"`) {
				t.Errorf("%s %s gave %v", field, value, err)
			}
		}
	}
}

func TestInvalidRecords(t *testing.T) {
	valid := string(recordJSON(t, ""))
	for _, c := range []struct{ file, text, want string }{
		{"../a.conda", valid, "illegal file name"}, {"repodata.json", valid, "illegal file name"}, {"a.", valid, "ends with a dot"},
		{"a.conda", `[]`, "not an object"}, {"a.conda", `null`, "not an object"}, {"a.conda", valid[:20], "invalid JSON"},
		{"a.conda", `{"name":"b",` + valid[1:], `"name" appears twice`},
		{"a.conda", string(recordJSON(t, `"x":"`+strings.Repeat("x", 1<<20)+`"`)), "over the limit"},
	} {
		if _, err := ParseRecord(c.file, []byte(c.text)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s %.40s: got %v, want %q", c.file, c.text, err, c.want)
		}
	}
}

func TestAccessors(t *testing.T) {
	r := mustRecord(t, "x.whl", `"name":"b","version":"2.1","build":"py_3","build_number":300,"depends":["c","d 1"],"size":5,"sha256":"`+strings.Repeat("01", 32)+`"`)
	sum, hasSum := r.SHA256()
	size, hasSize := r.Size()
	got := fmt.Sprintln(r.FileName(), r.Name(), r.Version(), r.Build(), r.BuildNumber(), r.Depends(), sum[31], hasSum, size, hasSize)
	if want := "x.whl b 2.1 py_3 300 [c d 1] 1 true 5 true\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	for _, bare := range []Record{mustRecord(t, "x.whl", ""), {}} {
		_, hasSum = bare.SHA256()
		if _, hasSize = bare.Size(); hasSum || hasSize || bare.Depends() != nil || bare.Equal(r) {
			t.Errorf("%q has fields that it was not given", bare.Name())
		}
	}
	if mustRecord(t, "x.conda", "").Equal(mustRecord(t, "y.conda", "")) {
		t.Error("Equal ignores the file name")
	}
}

var dependencyNames = map[string]string{
	"numpy": "numpy", "numpy >=2": "numpy", "NumPy>=2": "numpy", "a=1=b": "a", "a~=1": "a", "a!=1": "a", "a\t1": "a", "a(x)": "a",
	"a;if x": "a", "a#c": "a", `a[when="b::c"]`: "a", "conda-forge/linux-64::a 1:2": "a", "_a.b-c": "_a.b-c",
	"": "", "__glibc >=2": "", "py*": "", ">=1": "", "../x": "", "c::": "",
}

func TestDependencyNames(t *testing.T) {
	for spec, want := range dependencyNames {
		if got, ok := DependencyName(spec); got != want || ok != (want != "") {
			t.Errorf("%q gave %q, %v", spec, got, ok)
		}
	}
	s := Shard{Records: []Record{
		mustRecord(t, "a-1-0.conda", `"depends":["z 1","B","__unix","py*"],"constrains":["never"],"extra_depends":{"x":["e",">=1"]}`),
		mustRecord(t, "a-2-0.conda", `"depends":["b >2","py*"]`),
	}}
	if got := s.DependencyNames(); !slices.Equal(got, []string{"b", "e", "z"}) {
		t.Errorf("names are %q", got)
	}
	if got := s.UnparsableDependencies(); !slices.Equal(got, []string{">=1", "py*"}) {
		t.Errorf("unparsable are %q", got)
	}
}

func FuzzDependencyName(f *testing.F) {
	for spec := range dependencyNames {
		f.Add(spec)
	}
	f.Fuzz(func(t *testing.T, spec string) {
		// The rule of docs/format.md, step by step.
		want, _, _ := strings.Cut(spec, "[")
		if i := strings.IndexAny(want, " \t\n\v\f\r<>=!~;(#"); i >= 0 {
			want = want[:i]
		}
		want = strings.ToLower(want[strings.LastIndex(want, ":")+1:])
		if got, ok := DependencyName(spec); ok != (layout.CheckName(want) == nil) || ok && got != want {
			t.Fatalf("%q gave %q, %v; want %q", spec, got, ok, want)
		}
	})
}
