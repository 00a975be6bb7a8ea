package ingest

import (
	"crypto/md5"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	at "github.com/tufshard/tufshard/internal/conda/archive/archivetest"
)

func built(t testing.TB, file string, contents ...at.File) string {
	return string(at.Build(t, file, contents...))
}

func hashes(archive string) string {
	return fmt.Sprintf(`"sha256":"%x","size":%d`, sha256.Sum256([]byte(archive)), len(archive))
}

func TestReadArchive(t *testing.T) {
	index := at.Index("a", "1", "osx-64", `"arch":"x86_64","platform":"osx","has_prefix":true,"size":1,"indexed_timestamp":1,"run_exports":["forged"]`)
	index.Content = "\xef\xbb\xbf" + index.Content
	for file, exports := range map[string]string{"a-1-0.conda": `{"weak":["a"]}`, "a-1-0.tar.bz2": `{"weak":["a"]}`, "a-1-0.CONDA": `{}`} {
		contents := []at.File{index, {Name: "lib/a", Content: strings.Repeat("x", 300<<10)}}
		if exports != "{}" {
			contents = append(contents, at.File{Name: runExportsJSON, Content: exports})
		}
		data := built(t, file, contents...)
		enter(t, files{"upload": data})
		r, a, err := ReadArchive(t.Context(), "upload", file, Options{Now: time.UnixMilli(1800000000123)})
		got, _ := r.MarshalJSON()
		want := fmt.Sprintf(`{"build":"0","build_number":0,"indexed_timestamp":1800000000123,"md5":"%x","name":"a","run_exports":%s,%s,"subdir":"osx-64","version":"1"}`,
			md5.Sum([]byte(data)), exports, hashes(data))
		if err != nil || string(got) != want {
			t.Errorf("%s gave %s, %v\nwant %s", file, got, err, want)
		}
		if want := (Archive{"osx-64", strings.ToLower(file), "upload", sha256.Sum256([]byte(data)), int64(len(data)), true}); a != want {
			t.Errorf("got %v, want %v", a, want)
		}
		if _, _, err := ReadArchive(t.Context(), "upload", "../"+file, Options{}); !errors.Is(err, fault.Input) {
			t.Errorf("a name outside the subdir gave %v", err)
		}
	}
}

func TestWhereArchivesGo(t *testing.T) {
	a := built(t, "a.conda", at.Index("a", "1", "osx-64"))
	enter(t, files{"out dir/a-1-0.CONDA": a, "out dir/._a-1-0.conda": "junk", "out dir/notes.txt": "", "c/win-64/a-1-0.conda": a, "a-1-0.conda": a,
		"out dir/b-1-0.tar.bz2": built(t, "b.tar.bz2", at.Index("b", "1", "", `"platform":"linux","arch":"x86"`)),
		"out dir/c-1-0.conda":   built(t, "c.conda", at.Index("c", "1", "", `"noarch":"python","timestamp":99999999999000`))})
	batch := mustRead(t, Options{}, "out dir", "a-1-0.conda")
	wantContents(t, batch, "a osx-64/a-1-0.conda indexed", "b linux-32/b-1-0.tar.bz2 indexed", "c noarch/c-1-0.conda indexed")
	wantWarning(t, batch, "built in the future")
	if batch.Subdirs["osx-64"].Listed {
		t.Error("archives alone count as a listing")
	}
	wantContents(t, mustRead(t, Options{}, "c"), "a win-64/a-1-0.conda indexed")
	wantContents(t, mustRead(t, inNoarch, "a-1-0.conda"), "a noarch/a-1-0.conda indexed")
}

func TestBadArchivesFailOrAreSkipped(t *testing.T) {
	good := built(t, "a.conda", at.Index("a", "1", "noarch"))
	for _, file := range []string{"b-1-0.conda", "b-1-0.tar.bz2"} {
		index := func(text string) string { return built(t, file, at.File{Name: "info/index.json", Content: text}) }
		whole := built(t, file, at.Index("b", "1", "noarch"))
		for cause, data := range map[string]string{
			"truncated": whole[:len(whole)-5], "has no info/index.json": built(t, file, at.File{Name: "x"}),
			"invalid JSON": index("{"), "not a JSON object": index("[]"), "over the limit": index(strings.Repeat(" ", 2<<20)),
			"illegal package name": built(t, file, at.Index("../b", "1", "noarch")), "illegal subdir": built(t, file, at.Index("b", "1", "../x")),
			"needs --subdir": built(t, file, at.Index("b", "1", "")),
		} {
			enter(t, files{"a-1-0.conda": good, file: data})
			wantRefusal(t, Options{}, ".", file, cause)
			batch := mustRead(t, Options{SkipInvalid: true}, ".")
			if wantContents(t, batch, "a noarch/a-1-0.conda indexed"); len(batch.Skipped) != 1 || batch.Skipped[0].File != file || batch.Skipped[0].Record != file {
				t.Errorf("skipped %v", batch.Skipped)
			}
		}
	}
	if err := os.Truncate("a-1-0.conda", MaxArchiveSize+1); err != nil {
		t.Fatal(err)
	}
	wantRefusal(t, Options{}, "a-1-0.conda", "over the limit")
}

func TestTwoArchivesOfOneNameMustBeTheSame(t *testing.T) {
	enter(t, files{"a-1-0.conda": built(t, "a.conda", at.Index("a", "1", "noarch")), "noarch/a-1-0.conda": built(t, "a.conda", at.Index("a", "2", "noarch"))})
	wantRefusal(t, Options{}, ".", "a-1-0.conda", "other contents")
	wantContents(t, mustRead(t, Options{SkipInvalid: true}, "."), "a noarch/a-1-0.conda indexed")
}

func TestListedRecordsAreKeptAndOthersIndexed(t *testing.T) {
	of := func(name string) string { return built(t, "x.conda", at.Index(name, "1", "noarch")) }
	enter(t, files{"noarch/a-1-0.conda": of("a"), "noarch/b-1-0.conda": of("b"), "noarch/c-1-0.conda": of("c"), "noarch/w-1-0.whl": "wheel", "noarch/index.html": "",
		"noarch/repodata.json": `{"removed":["c-1-0.conda"],` + listingOf(entry("a-1-0.conda", "a", hashes(of("a")), `"depends":["patched"]`),
			entry("w-1-0.whl", "w", hashes("wheel"), `"url":"w"`), entry("z-1-0.conda", "z"))[1:]})
	batch := mustRead(t, Options{}, ".")
	wantContents(t, batch, "a noarch/a-1-0.conda checked", "b noarch/b-1-0.conda indexed", "c noarch/c-1-0.conda indexed",
		"c noarch/c-1-0.conda removed", "w noarch/w-1-0.whl checked", "z noarch/z-1-0.conda")
	wantWarning(t, batch, "repodata.json still lists z-1-0.conda, whose")
	if got := packagesOf(t, batch)[0].Shards["noarch"].Records[0].Depends(); len(got) != 1 {
		t.Errorf("the listed record was replaced: %q", got)
	}
}

func TestListedRecordsAreCheckedAgainstTheirArchives(t *testing.T) {
	data := built(t, "a.conda", at.Index("a", "1", "noarch"))
	for cause, field := range map[string]string{"SHA-256": `"sha256":"` + strings.Repeat("0", 64) + `"`,
		"record says 1": `"size":1`, "MD5": `"md5":"` + strings.Repeat("0", 32) + `"`} {
		enter(t, files{"noarch/odd-1-0.conda": data, "noarch/repodata.json": listingOf(entry("odd-1-0.conda", "a", field))})
		wantRefusal(t, Options{}, ".", "odd-1-0.conda", cause, "repodata.json; if the archive was rebuilt")
		batch := mustRead(t, Options{SkipInvalid: true}, ".", ".")
		if wantContents(t, batch); len(batch.OddFiles) > 0 {
			t.Errorf("a skipped record is still in %v", batch.OddFiles)
		}
	}
}
