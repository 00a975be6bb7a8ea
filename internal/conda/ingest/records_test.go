package ingest

import (
	"fmt"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/record"
	at "github.com/tufshard/tufshard/internal/conda/archive/archivetest"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// fieldOf returns a field of each record as JSON, by file name.
func fieldOf(t *testing.T, batch *Batch, field string) map[string]string {
	found := map[string]string{}
	for _, p := range packagesOf(t, batch) {
		for _, r := range p.Shards["noarch"].Records {
			if value := record.Record(r).Fields().Get(field); value != nil {
				found[r.FileName()] = string(msgpack.AppendJSON(nil, value))
			}
		}
	}
	return found
}

func TestRunExportsComeFromTheirFileOrTheArchive(t *testing.T) {
	of := func(name string) string {
		return built(t, "x.conda", at.Index(name, "1", "noarch"), at.File{Name: runExportsJSON, Content: `["archive"]`})
	}
	enter(t, files{
		"noarch/a-1-0.conda": of("a"), "noarch/b-1-0.conda": of("b"), "noarch/c-1-0.conda": of("c"), "noarch/run_exports.json": "{",
		"noarch/repodata.json": listingOf(entry("a-1-0.conda", "a", hashes(of("a"))), entry("b-1-0.conda", "b", hashes(of("b"))),
			entry("c-1-0.conda", "c", hashes(of("c")), `"run_exports":["own"]`)),
		"noarch/run_exports.json.zst": listingOf(`"a-1-0.conda":{"run_exports":{"weak":[" file"]}},"c-1-0.conda":{"run_exports":{}},"z-1-0.conda":{"run_exports":{}}`),
	})
	want := map[string]string{"a-1-0.conda": `{"weak":["file"]}`, "b-1-0.conda": `{"weak":["archive"]}`, "c-1-0.conda": `{"weak":["own"]}`}
	batch := mustRead(t, Options{}, ".", ".")
	if wantWarning(t, batch, "run_exports.json cannot be read"); !maps.Equal(fieldOf(t, batch, runExports), want) || batch.Records != 3 {
		t.Errorf("from a folder: %v", fieldOf(t, batch, runExports))
	}
	delete(want, "b-1-0.conda")
	if got := fieldOf(t, mustRead(t, Options{}, serve(t, workingDirectory)), runExports); !maps.Equal(got, want) {
		t.Errorf("from a URL: %v", got)
	}
}

func TestIndexedTimestamps(t *testing.T) {
	enter(t, files{
		"noarch/archive-1-0.conda": built(t, "x.conda", at.Index("archive", "1", "noarch", `"timestamp":1500000000000,"indexed_timestamp":5`)),
		"noarch/repodata.json": listingOf(entry("seconds-1-0.conda", "seconds", `"timestamp":1600000000`), entry("future-1-0.conda", "future", `"timestamp":1900000000000`),
			entry("stamped-1-0.conda", "stamped", `"timestamp":1,"indexed_timestamp":7`), entry("none-1-0.conda", "none")),
	})
	now := time.UnixMilli(1800000000000)
	for want, options := range map[string]Options{
		"archive:1800000000000 stamped:7":                                            {Now: now},
		"archive:1500000000000 future:1800000000000 seconds:1600000000000 stamped:7": {Now: now, Import: true},
	} {
		if got := strings.ReplaceAll(fmt.Sprint(fieldOf(t, mustRead(t, options, "."), indexedTimestamp)), "-1-0.conda", ""); got != "map["+want+"]" {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestEveryInputIsTidiedUnlessVerbatim(t *testing.T) {
	const untidy = `"depends":[" x >1\t",""],"schema_version":3`
	all, _ := sharded(t, "noarch", "c/noarch", "", untidy)
	all["r.json"], all["a-1-0.conda"] = listingOf(entry("a-1-0.conda", "a", untidy)), built(t, "x.conda", at.Index("a", "1", "noarch", untidy))
	enter(t, all)
	for _, input := range []string{"c", "r.json", "a-1-0.conda"} {
		for verbatim, want := range map[bool]string{false: `{conda a-1-0} ["x >1"]`, true: `{ a-1-0.conda} [" x >1\t" ""]`} {
			r := packagesOf(t, mustRead(t, Options{Subdir: "noarch", Verbatim: verbatim}, input))[0].Shards["noarch"].Records[0]
			if got := fmt.Sprintf("%v %q", record.Record(r).Place(), r.Depends()); got != want {
				t.Errorf("%s gave %s, want %s", input, got, want)
			}
		}
	}
}

func TestReconcile(t *testing.T) {
	of := func(fields string) shard.Record {
		fields = strings.NewReplacer("A,", hashes("a")+",", "B,", hashes("b")+",").Replace(fields)
		r, err := shard.ParseRecord("a-1-0.conda", []byte(`{`+fields+`"name":"a","version":"1","build":"0","build_number":0}`))
		if err != nil {
			t.Fatal(err)
		}
		return r
	}
	const first = `A,"indexed_timestamp":1,"run_exports":{},"depends":["x"],`
	for _, c := range []struct {
		published, offered string
		indexed, replace   bool
		want               string
	}{
		{first, `A,"arch":"x86","depends":["x"],"constrains":[],"track_features":"","indexed_timestamp":2,`, false, false, first},
		{first, `A,"depends":["y"],`, false, false, `other contents in "depends"`},
		{first, `A,"depends":["y"],"indexed_timestamp":2,`, false, true, `A,"indexed_timestamp":1,"run_exports":{},"depends":["y"],`},
		{first, `A,"depends":["y"],"indexed_timestamp":2,`, true, true, first},
		{first, `B,"depends":["x"],`, true, false, "other contents;"},
		{first, `B,"indexed_timestamp":2,`, true, true, `B,"indexed_timestamp":2,`},
		{`A,"depends":[" x"],`, first, false, false, first},
		{`"indexed_timestamp":1,`, `"indexed_timestamp":2,`, false, false, `"indexed_timestamp":1,`},
		{`"size":1,`, `"size":2,`, false, false, "other contents;"},
	} {
		got, err := Reconcile(of(c.published), of(c.offered), c.indexed, c.replace)
		if refused := strings.HasPrefix(c.want, "other"); refused && !strings.Contains(fmt.Sprint(err), c.want) || !refused && (err != nil || !got.Equal(of(c.want))) {
			text, _ := got.MarshalJSON()
			t.Errorf("%+v gave %s, %v", c, text, err)
		}
	}
}
