package installable

import (
	"fmt"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/subrepo/shard"
)

func TestDoubts(t *testing.T) {
	for fields, want := range map[string]string{
		`"depends":["b >=1,<2.0a0 *_cp3","__glibc >=2.17","c[when=\"__win\"]","other::d"]`: "",
		`"depends":[" b"]`: "cannot be parsed", `"constrains":["b >="]`: "cannot be parsed", `"extra_depends":{"x":["*"]}`: "cannot be parsed",
		`"schema_version":3`: "older clients", `"schema_version":2`: "",
	} {
		r, err := shard.ParseRecord("A-1-0.tar.bz2", []byte(`{"name":"a","version":"1","build":"0","build_number":0,`+fields+`}`))
		if err != nil {
			t.Fatal(err)
		}
		if got := Doubtful(shard.Shard{Records: []shard.Record{r}}); (len(got) == 0) != (want == "") || !strings.Contains(fmt.Sprint(got), want) {
			t.Errorf("%s gave %v", fields, got)
		}
	}
}

func TestBreakingFileNames(t *testing.T) {
	for file, breaks := range map[string]bool{
		"a-1-0.conda": false, "a-1-0 (1).tar.bz2": false, "--.whl": false, "a-1_0.conda": true, "a-1-0.Conda": true, "a-1-0.zip": true, `a-1-".conda`: true,
	} {
		if got := Breaking(shard.Shard{Removed: []string{file}}); (len(got) > 0) != breaks {
			t.Errorf("%s gave %v", file, got)
		}
	}
}
