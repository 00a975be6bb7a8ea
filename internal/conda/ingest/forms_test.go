package ingest

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/tufshard/tufshard/internal/codec/zst"
)

func manyRecords(name string) string {
	var entries []string
	for i := range 3000 {
		entries = append(entries, entry(fmt.Sprintf("odd-%d-0.conda", i), name))
	}
	return `{"removed":["gone-1-0.conda"],` + listingOf(entries...)[1:]
}

func TestASpoiledFormGivesWayToAWholeOne(t *testing.T) {
	good, other := listingOf(entry("a-1-0.conda", "a"), entry("odd-1-0.conda", "odd")), manyRecords("other")
	address := serve(t, workingDirectory)
	for spoiled, cause := range map[string]string{
		"": "is empty", "\r\n": "is empty", string(zst.Compress(nil)): "is empty", other[:len(other)-9]: "is truncated", `{"error":"no"}`: "is not repodata",
	} {
		for _, names := range [][3]string{{"c", "repodata.json", "repodata.json.zst"}, {address + "/c/noarch", "repodata.json.zst", "repodata.json"}} {
			enter(t, files{"c/noarch/" + names[1]: spoiled, "c/noarch/" + names[2]: good})
			batch := mustRead(t, Options{}, names[0])
			wantContents(t, batch, "a noarch/a-1-0.conda", "odd noarch/odd-1-0.conda")
			wantWarning(t, batch, names[1]+" "+cause)
			if wantWarning(t, batch, names[2]+" is read instead"); len(batch.OddFiles) > 0 || batch.Subdirs["noarch"].Blank != "" {
				t.Errorf("the spoiled form has left %d odd files, and %+v", len(batch.OddFiles), batch.Subdirs)
			}
		}
	}
}

func TestWithoutAWholeFormNothingIsKnown(t *testing.T) {
	address := serve(t, workingDirectory)
	enter(t, files{"c/noarch/repodata.json": "", "cut/noarch/repodata.json": "", "cut/noarch/repodata.json.zst": "{", "page/noarch/repodata.json": " <html>"})
	for _, input := range []string{"c", "c/noarch/repodata.json", address + "/c"} {
		if got := mustRead(t, Options{}, input).Subdirs["noarch"]; got.Listed || !strings.HasSuffix(got.Blank, "repodata.json") {
			t.Errorf("%s gave %+v", input, got)
		}
	}
	wantRefusal(t, Options{SkipInvalid: true}, "cut", "is truncated")
	wantRefusal(t, Options{SkipInvalid: true}, address+"/cut", "is truncated")
	wantRefusal(t, Options{SkipInvalid: true}, "page", "is a web page")
}

func TestADownloadThatBreaksOffStartsAfresh(t *testing.T) {
	var tries atomic.Int32
	address := serve(t, func(w http.ResponseWriter, _ *http.Request) {
		body := listingOf(entry("a-1-0.conda", "a"))
		if tries.Add(1) == 1 {
			body = manyRecords("other")
			w.Header().Set("Content-Length", fmt.Sprint(len(body)))
			body = body[:len(body)-9]
		}
		_, _ = io.WriteString(w, body)
	})
	wantContents(t, mustRead(t, inNoarch, address+"/repodata.json"), "a noarch/a-1-0.conda")
}

func TestEveryPlatformOfRattlerIsFound(t *testing.T) {
	all := files{}
	for _, subdir := range []string{"android-armv7a", "emscripten-wasm64", "freebsd-arm64", "iossimulator-64"} {
		all["c/"+subdir+"/repodata.json"] = "{}"
	}
	enter(t, all)
	wantWarning(t, mustRead(t, Options{}, serve(t, workingDirectory)+"/c"), "found: android-armv7a, emscripten-wasm64, freebsd-arm64, iossimulator-64")
}

func TestLimitsOfWhatIsSaid(t *testing.T) {
	enter(t, files{"many.json": `{"packages":{` + strings.Repeat(`"x":0,`, maxSkipped) + `"x":0}}`, "huge.json": "{", "d/a\ntufshard: fine-1-0.conda": ""})
	wantRefusal(t, Options{Subdir: "noarch", SkipInvalid: true}, "many.json", "too many to skip")
	wantRefusal(t, Options{}, "d", `a\ntufshard: fine`)
	if err := os.Truncate("huge.json", maxRepodata+1); err != nil {
		t.Fatal(err)
	}
	wantRefusal(t, Options{}, "huge.json", "it has 34359738369 bytes")
	wantRefusal(t, inNoarch, "huge.json", "it has 34359738369 bytes")
}
