package ingest

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// sharded is a subdir with one shard, kept in dir, which its index calls base.
func sharded(t *testing.T, subdir, dir, base string, fields ...string) (all files, shardPath string) {
	r, err := shard.ParseRecord("a-1-0.conda", []byte(`{`+strings.Join(append(fields, `"name":"a","version":"1","build":"0","build_number":0}`), ",")))
	if err != nil {
		t.Fatal(err)
	}
	data := zst.Compress(shard.Shard{Records: []shard.Record{r}, Removed: []string{"a-0-0.conda"}}.Marshal())
	index := shard.Index{Info: shard.Info{Subdir: subdir, ShardsBaseURL: base}, Shards: []shard.Entry{{Name: "a", SHA256: sha256.Sum256(data)}}}
	shardPath = fmt.Sprintf("%s/%x.msgpack.zst", dir, sha256.Sum256(data))
	return files{"c/" + subdir + "/" + indexFile: string(zst.Compress(index.Marshal())), shardPath: string(data)}, shardPath
}

func serve(t *testing.T, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

var workingDirectory = http.FileServer(http.Dir(".")).ServeHTTP

var shardContents = []string{"a noarch/a-0-0.conda removed", "a noarch/a-1-0.conda"}

func TestAChannelAtTheRootOfItsServer(t *testing.T) {
	all, _ := sharded(t, "noarch", "c/noarch", "")
	enter(t, all)
	wantContents(t, mustRead(t, Options{}, serve(t, http.FileServer(http.Dir("c")).ServeHTTP)), shardContents...)
}

func TestShardedChannels(t *testing.T) {
	address := serve(t, workingDirectory)
	for base, dir := range map[string]string{"./shards/": "c/noarch/shards", "": "c/noarch", "../all": "c/all", "/pool/": "pool", serve(t, workingDirectory) + "/far": "far"} {
		all, shardPath := sharded(t, "noarch", dir, base)
		enter(t, all)
		inputs := []string{address + "/c/", address + "/c/noarch/" + indexFile}
		if strings.HasPrefix(dir, "c/") {
			inputs = append(inputs, "c")
		}
		for _, input := range inputs {
			batch := mustRead(t, Options{}, input)
			wantContents(t, batch, shardContents...)
			wantWarning(t, batch, "unverified")
		}
		if err := os.WriteFile(shardPath, zst.Compress(shard.Shard{}.Marshal()), 0o600); err != nil {
			t.Fatal(err)
		}
		for _, input := range inputs {
			wantRefusal(t, Options{SkipInvalid: true}, input, `the shard of "a"`, "hash")
		}
		if err := os.Remove(shardPath); err != nil {
			t.Fatal(err)
		}
		if _, err := Read(t.Context(), inputs[:1], online(t, Options{})); fault.ExitCode(err) != int(fault.Unavailable) {
			t.Errorf("a missing shard gave %v", err)
		}
	}
}

func TestBadIndexes(t *testing.T) {
	all, _ := sharded(t, "noarch", "c/noarch", "file:///shards/")
	all["junk/noarch/"+indexFile] = "junk"
	all["daily.msgpack.zst"] = string(zst.Compress(shard.Index{Shards: []shard.Entry{{Name: "a", Gone: true}}}.Marshal()))
	enter(t, all)
	wantRefusal(t, Options{}, serve(t, workingDirectory)+"/c", "not an http or https URL")
	wantRefusal(t, Options{}, "junk", indexFile, "zstd")
	wantRefusal(t, inNoarch, "daily.msgpack.zst", "give the full index")
}

func TestChannelURLs(t *testing.T) {
	a := entry("a-1-0.conda", "a")
	enter(t, files{"c/noarch/repodata.json.zst": string(zst.Compress([]byte(listingOf(a)))),
		"c/osx-64/repodata.json": `{` + a + `,"info":{"subdir":"osx-64","base_url":"../pool"}}`})
	var requests atomic.Int32
	address := serve(t, func(w http.ResponseWriter, r *http.Request) {
		switch _, password, _ := r.BasicAuth(); {
		case requests.Add(1) == 1:
			w.WriteHeader(http.StatusServiceUnavailable)
		case password != "secret" || strings.Contains(r.URL.Path, "win-64"):
			w.WriteHeader(http.StatusForbidden)
		default:
			http.StripPrefix("/t/secret", http.HandlerFunc(workingDirectory)).ServeHTTP(w, r)
		}
	})
	private := strings.Replace(address, "//", "//me:secret@", 1) + "/t/secret"
	batch := mustRead(t, Options{}, private+"/c")
	wantContents(t, batch, "a noarch/a-1-0.conda", "a osx-64/a-1-0.conda")
	wantWarning(t, batch, "403 for win-64")
	if batch.Subdirs["noarch"].BaseURL != address+"/c/noarch/" || batch.Subdirs["osx-64"].BaseURL != address+"/c/pool/" {
		t.Errorf("subdirs are %v", batch.Subdirs)
	}
	wantContents(t, mustRead(t, inNoarch, private+"/c"), "a noarch/a-1-0.conda")
	wantContents(t, mustRead(t, Options{}, private+"/c/osx-64/"), "a osx-64/a-1-0.conda")
	wantContents(t, mustRead(t, Options{}, private+"/c/osx-64/repodata.json"), "a osx-64/a-1-0.conda")
	wantRefusal(t, Options{}, private+"/c/noarch/a-1-0.conda", "download it")
	_, err := Read(t.Context(), []string{private + "/absent"}, online(t, Options{}))
	if said := fmt.Sprint(err, batch.Warnings); fault.ExitCode(err) != int(fault.Unavailable) || strings.Contains(said, "secret") {
		t.Errorf("an absent channel gave %s", said)
	}
}

func TestAFailingSubdirIsNotTakenAsAbsent(t *testing.T) {
	for _, fail := range []http.HandlerFunc{
		func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusInternalServerError) },
		func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Content-Length", "100") },
	} {
		address := serve(t, func(w http.ResponseWriter, r *http.Request) {
			if strings.Contains(r.URL.Path, "osx-64") {
				fail(w, r)
			}
		})
		if _, err := Read(t.Context(), []string{address}, online(t, Options{})); fault.ExitCode(err) != int(fault.Unavailable) {
			t.Errorf("got %v", err)
		}
	}
}

func TestAHostThatAnswersWithPages(t *testing.T) {
	enter(t, files{"c/noarch/repodata.json": listingOf(entry("a-1-0.conda", "a"))})
	address := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if _, err := os.Stat("." + r.URL.Path); err != nil {
			_, _ = w.Write([]byte("\n<html>"))
		} else {
			workingDirectory(w, r)
		}
	})
	batch := mustRead(t, Options{}, address+"/c")
	wantContents(t, batch, "a noarch/a-1-0.conda")
	if wantWarning(t, batch, "with a web page or 403 for"); len(batch.Subdirs) != 1 {
		t.Errorf("subdirs are %v", batch.Subdirs)
	}
	for _, input := range []string{"/private", "/c/osx-64", "/c/osx-64/repodata.json"} {
		if _, err := Read(t.Context(), []string{address + input}, online(t, Options{})); !errors.Is(err, fault.Unavailable) || !strings.Contains(err.Error(), "web page") {
			t.Errorf("%s gave %v", input, err)
		}
	}
}
