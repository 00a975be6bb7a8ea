package ingest

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/tufshard/tufshard/internal/codec/zst"
	at "github.com/tufshard/tufshard/internal/conda/archive/archivetest"
)

var inNoarch = Options{Subdir: "noarch"}

func gzipped(text string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, _ = w.Write([]byte(text))
	_ = w.Close()
	return out.String()
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	text := "{\"packages.conda\": {\r\n" + entry("a-1-0.conda", "a", `"license":"é"`) + "},\r\n\"info\": {\"subdir\": \"osx-64\"}}\r\n"
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	all := files{"clean.json": text, "é dir/BOM.JSON": "\xef\xbb\xbf" + text, "utf16.json": utf16, "r.json.GZ": gzipped(utf16),
		"r.json.zst": string(zst.Compress([]byte(text))), "r.json.bz2": string(at.Bzip2(t, []byte(text))), "misnamed.json": gzipped(text)}
	enter(t, all)
	clean := mustRead(t, Options{}, "clean.json")
	wantContents(t, clean, "a osx-64/a-1-0.conda")
	for path, content := range all {
		if got := packagesOf(t, mustRead(t, Options{}, path)); !reflect.DeepEqual(got, packagesOf(t, clean)) {
			t.Errorf("%s gave %v", path, got)
		}
		if err := os.WriteFile("cut", []byte(content[:len(content)-8]), 0o600); err != nil {
			t.Fatal(err)
		}
		wantRefusal(t, Options{SkipInvalid: true, Subdir: "osx-64"}, "cut", "cut is truncated")
	}
}

func TestShapesOfRepodata(t *testing.T) {
	a := entry("a-1-0.conda", "a", `"subdir":"win-64"`)
	for text, want := range map[string][]string{
		`{}`: nil, `{"info":null,"packages":null,"removed":null,"repodata_version":3}`: nil,
		`{` + a + `}`:                        {"a noarch/a-1-0.conda"},
		`{"packages":{` + a + `,` + a + `}}`: {"a noarch/a-1-0.conda"},
		`{"v3":{"whl":{` + entry("a-1-0", "a", `"url":"a.whl"`) + `},"conda":{}}}`: {"a noarch/a-1-0.whl"},
		`{"removed":["b-1-0.conda","b-1-0.conda","b-1-0.zip","odd-1-0.conda","nameless.conda"],"packages":{` + entry("odd-1-0.conda", "a") + `}}`: {
			"a noarch/odd-1-0.conda", "a noarch/odd-1-0.conda removed", "b noarch/b-1-0.conda removed"},
	} {
		enter(t, files{"r.json": text})
		batch := mustRead(t, inNoarch, "r.json")
		if wantContents(t, batch, want...); !batch.Subdirs["noarch"].Listed {
			t.Errorf("%s does not list its subdir", text)
		}
	}
}

func TestInfoOddFilesAndWarnings(t *testing.T) {
	enter(t, files{"r.json": `{"info":{"subdir":"noarch","base_url":"https://example.invalid/","channel_relations":{"base":"../b"},
		"repodata_revisions":{"v3":{"message":"hi","n_packages":2,"oldest":1,"newest":2}}},"signatures":{"x":[1]},"empty":{},
		"removed":["nameless.conda"],"packages":{` + entry("b-1-0.conda", "a") + `,` + entry("a-1-0.conda", "a") + `}}`})
	batch := mustRead(t, Options{}, "r.json")
	want := Subdir{[]byte(`{"channel_relations":{"base":"../b"},"repodata_revisions":{"v3":{"message":"hi"}}}`), "https://example.invalid/", true, ""}
	if got := batch.Subdirs["noarch"]; !reflect.DeepEqual(got, want) {
		t.Errorf("got %s, %v", got.Extra, got)
	}
	if !slices.Equal(batch.OddFiles, []OddFile{{Subdir: "noarch", FileName: "b-1-0.conda", Name: "a"}}) {
		t.Errorf("odd files are %v", batch.OddFiles)
	}
	wantWarning(t, batch, `["signatures"]`)
	wantWarning(t, batch, `"nameless.conda"`)
}

func TestMalformedFilesFailEvenWhenSkipping(t *testing.T) {
	for text, want := range map[string]string{
		`[]`: "must be a JSON object", `null`: "must be a JSON object", `<html>`: "is a web page", `{} {}`: "more follows", `{}]`: "invalid character",
		`{"packages":[]}`: `"packages" must be`, `{"removed":{}}`: "must be a list", `{"removed":[1]}`: "must be a string", `{"v3":{"":{}}}`: "is empty",
		`{"packages":{"a.conda":{"x":1,}}}`: `record "a.conda"`, `{"name":"a"}`: "is not repodata", `{"repodata_version":4}`: "repodata_version is 4",
		`{"info":{"subdir":"../x"}}`: "illegal subdir", `{"info":{"subdir":"osx-64"}}`: "is for osx-64, not noarch", `{"info":[]}`: "info", `{`: "truncated",
		`{"info":{"x":"` + strings.Repeat("x", 1<<20) + `"}}`:            "info is over the limit",
		`{"packages":{"a.conda":"` + strings.Repeat("x", 18<<20) + `"}}`: "over the limit",
		`{"x":` + strings.Repeat("[", 20000):                             "max depth",
	} {
		enter(t, files{"r.json": text})
		wantRefusal(t, Options{Subdir: "noarch", SkipInvalid: true}, "r.json", "r.json", want)
	}
}

func TestInvalidRecordsFailOrAreSkipped(t *testing.T) {
	good := entry("a-1-0.conda", "a")
	for _, c := range []struct{ text, record, cause string }{
		{listingOf(good, entry("b-1-0.conda", "../b")), "b-1-0.conda", "illegal package name"},
		{listingOf(entry("../b.conda", "b"), good), "../b.conda", "illegal file name"},
		{listingOf(good, entry("b.conda", "b", "\"license\":\"caf\xe9\"")), "b.conda", "UTF-8"},
		{listingOf(good, `"b.conda":7`), "b.conda", "not an object"},
		{listingOf(good, entry("a-1-0.conda", "a", `"size":1`)), "a-1-0.conda", "other contents"},
		{listingOf(good, entry("a-1-0.conda", "b")), "a-1-0.conda", "other contents"},
		{listingOf(good, entry("b-1_0.conda", "b")), "b-1_0.conda", "NAME-VERSION-BUILD"},
		{listingOf(good, entry("b-1-0.CONDA", "b")), "b-1-0.CONDA", "lower case"},
		{listingOf(good, entry("b-1-0.whl", "b")), "b-1-0.whl", "valid url"},
		{`{"removed":["../b.conda"],` + good + `}`, "../b.conda", "illegal file name"},
	} {
		enter(t, files{"r.json": c.text})
		wantRefusal(t, inNoarch, "r.json", "r.json", c.record, c.cause)
		batch := mustRead(t, Options{Subdir: "noarch", SkipInvalid: true}, "r.json")
		wantContents(t, batch, "a noarch/a-1-0.conda")
		if s := batch.Skipped; len(s) != 1 || s[0].File != "r.json" || s[0].Record != c.record || !strings.Contains(s[0].Cause, c.cause) {
			t.Errorf("skipped %v", s)
		}
	}
}

func TestFolders(t *testing.T) {
	a := listingOf(entry("a-1-0.conda", "a"))
	enter(t, files{"c/noarch/repodata.json": a, "c/noarch/repodata.json.zst": "stale", "c/noarch/patch_instructions.json": "{}",
		"c/osx-64/Repodata.JSON.gz": gzipped(`{"info":{"subdir":"win-64"},` + a[1:]), "c/.cache/repodata.json": "junk", "c/docs/index.html": "",
		"c/old-builds/x-1-0.conda": "junk", "my-data/repodata.json": a, "bad/Linux 64/repodata.json": a})
	batch := mustRead(t, Options{}, "c", "c/noarch")
	wantContents(t, batch, "a noarch/a-1-0.conda", "a osx-64/a-1-0.conda")
	for _, part := range []string{"run tufshard patch", "says that it is for win-64", "old-builds"} {
		wantWarning(t, batch, part)
	}
	wantContents(t, mustRead(t, inNoarch, "c"), "a noarch/a-1-0.conda")
	wantContents(t, mustRead(t, Options{}, "c/noarch/repodata.json"), "a noarch/a-1-0.conda")
	wantContents(t, mustRead(t, Options{Subdir: "win-64"}, "my-data"), "a win-64/a-1-0.conda")
	wantRefusal(t, Options{}, "my-data", "give --subdir")
	wantRefusal(t, Options{}, "bad", "illegal subdir")
	wantRefusal(t, Options{}, "c/docs", "holds no repodata.json")
	wantRefusal(t, Options{Subdir: "win-64"}, "c", "holds no repodata.json")
	wantRefusal(t, Options{Subdir: "../x"}, "c", "illegal subdir")
	wantRefusal(t, Options{}, "absent", "absent")
	wantRefusal(t, Options{}, "s3://bucket/x", "cannot read")
}

func TestLargeInputSpillsAndComesInChunks(t *testing.T) {
	const names, builds = 4500, 3
	var entries []string
	for _, n := range rand.New(rand.NewPCG(1, 2)).Perm(names * builds) {
		name := fmt.Sprint("p", n%names)
		entries = append(entries, entry(fmt.Sprintf("%s-1-%d.conda", name, n), name, fmt.Sprintf(`"size":%d,"x":"%*d"`, n, n%1200, n)))
	}
	enter(t, files{"r.json": listingOf(entries...), "tmp/keep": ""})
	batch := mustRead(t, Options{Subdir: "noarch", TempDir: "tmp", memory: 256 << 10}, "r.json", "r.json")
	for range 2 {
		seen, chunks := map[string]bool{}, 0
		for chunk, err := range batch.Chunks() {
			if chunks++; err != nil {
				t.Fatal(err)
			}
			for _, p := range chunk {
				records := p.Shards["noarch"].Records
				if seen[p.Name] || len(records) != builds {
					t.Fatalf("%s came again, or with %d records", p.Name, len(records))
				}
				seen[p.Name] = true
				for _, r := range records {
					if size, _ := r.Size(); r.Name() != p.Name || r.FileName() != fmt.Sprintf("%s-1-%d.conda", p.Name, size) {
						t.Fatalf("%s has the fields of another record", r.FileName())
					}
				}
			}
		}
		if len(seen) != names || chunks != 3 || batch.Records != names*builds {
			t.Fatalf("%d names and %d records in %d chunks", len(seen), batch.Records, chunks)
		}
	}
	if _, err := Read(t.Context(), []string{"r.json"}, Options{Subdir: "noarch", TempDir: "absent", memory: 256 << 10}); err == nil {
		t.Error("nothing was written to the temporary folder")
	}
}

func TestFilesWhoseHashesCollideStayApart(t *testing.T) {
	enter(t, files{"noarch/repodata.json": listingOf(entry("a-1-0.conda", "a"), entry("b-1-0.conda", "b")), "osx-64/repodata.json": listingOf(entry("a-1-0.conda", "a"))})
	batch := &Batch{Subdirs: map[string]Subdir{}, store: newRecordStore(Options{})}
	batch.store.hash = func(_, _ string) uint64 { return 7 }
	r := &reader{ctx: t.Context(), batch: batch, work: newPipeline(t.Context()), listings: map[string]string{}}
	defer r.work.close()
	if err := errors.Join(r.readInput("."), r.readInput("."), r.finish()); err != nil {
		t.Fatal(err)
	}
	wantContents(t, batch, "a noarch/a-1-0.conda", "a osx-64/a-1-0.conda", "b noarch/b-1-0.conda")
}

func TestCancellation(t *testing.T) {
	enter(t, files{"r.json": listingOf(entry("a-1-0.conda", "a"))})
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Read(ctx, []string{"r.json"}, inNoarch); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
