package client_test

import (
	"bytes"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/subrepo/shard"
)

func (w *world) resolve(spec string) (client.Archive, error) {
	c, request := w.open(specs(spec))
	w.t.Cleanup(func() { check(c.Close()) })
	archives, err := c.Resolve(w.t.Context(), request)
	if err != nil {
		return client.Archive{}, err
	}
	return archives[0], nil
}

func TestResolve(t *testing.T) {
	w := newWorld(t, false)
	w.add("x", linux, newRecord("x", "1.9", 7), newRecord("x", "1.10", 2), newRecord("x", "1.10", 10))
	w.add("x", layout.Noarch, newRecord("x", "0.5", 0))
	w.add("x", "osx-64", newRecord("x", "2!1+a", 0))
	for spec, want := range map[string]string{
		"x": "linux-64/x-1.10-10.conda", "x<1.10": "linux-64/x-1.9-7.conda", "x<1": "noarch/x-0.5-0.conda",
		"x-1.10-2.conda": "linux-64/x-1.10-2.conda", "osx-64/x-2!1+a-0.conda": "osx-64/x-2!1+a-0.conda",
		"x[subdir=osx-64]": "osx-64/x-2!1+a-0.conda",
	} {
		got := must(w.resolve(spec))
		if got.Subdir+"/"+got.Record.FileName() != want {
			t.Errorf("%s gave %s/%s", spec, got.Subdir, got.Record.FileName())
		}
		must(got.Save(t.Context(), filepath.Join(t.TempDir(), "file"), nil))
	}
	for spec, want := range map[string]fault.Kind{"x>3": 5, "x-9-9.conda": 5, "nothing": 5, "x.conda": 2, "../x-1-1.conda": 2} {
		if _, err := w.resolve(spec); fault.ExitCode(err) != int(want) {
			t.Errorf("%s gave %v", spec, err)
		}
	}
}

func TestBadArchivesGetNoName(t *testing.T) {
	w := newWorld(t, false)
	const file = "lib-1.0-0.conda"
	path, good, dir := layout.Archive(linux, file), archiveOf(file), t.TempDir()
	lib := must(w.resolve("lib"))
	serve := func(data []byte) http.HandlerFunc {
		return func(out http.ResponseWriter, _ *http.Request) { _, _ = out.Write(data) }
	}
	for text, handler := range map[string]http.HandlerFunc{
		"its sha256 is": serve(bytes.ToUpper(good)), "bytes where": serve(good[1:]), "longer than": endless,
	} {
		w.handle(path, handler)
		_, err := lib.Save(t.Context(), filepath.Join(dir, file), nil)
		if fault.ExitCode(err) != 3 || !strings.Contains(err.Error(), text) || len(must(os.ReadDir(dir))) > 0 {
			t.Errorf("want %q, got %v and %v", text, err, must(os.ReadDir(dir)))
		}
	}
	w.add("bare", linux, must(shard.ParseRecord("bare-1-0.conda", []byte(`{"name":"bare","version":"1","build":"0","build_number":0}`))))
	if _, err := must(w.resolve("bare")).Save(t.Context(), filepath.Join(dir, "bare"), nil); err == nil || !strings.Contains(err.Error(), "no sha256") {
		t.Errorf("a record with no sha256 gave %v", err)
	}
}

func TestBrokenDownloadStartsAgain(t *testing.T) {
	w, files := newWorld(t, false), newServer(t)
	const file = "lib-1.0-0.conda"
	w.describe(role.Description{Format: 1, ID: w.id, BaseURL: files.url + "/pool"})
	var tries atomic.Int32
	files.handle("pool/linux-64/"+file, func(out http.ResponseWriter, _ *http.Request) {
		_, _ = out.Write(archiveOf(file)[:100])
		if out.(http.Flusher).Flush(); tries.Add(1) == 1 {
			panic(http.ErrAbortHandler)
		}
		_, _ = out.Write(archiveOf(file)[100:])
	})
	name, lib := filepath.Join(t.TempDir(), file), must(w.resolve("lib"))
	if !must(lib.Save(t.Context(), name, nil)) || must(lib.Save(t.Context(), name, nil)) || tries.Load() != 2 {
		t.Errorf("want one download in two tries, and none for a file that is right; got %d tries", tries.Load())
	}
	if !bytes.Equal(must(os.ReadFile(name)), archiveOf(file)) {
		t.Error("the file is wrong")
	}
}

func TestServerCannotNameALocalFolder(t *testing.T) {
	w := newWorld(t, false)
	w.describe(role.Description{Format: 1, ID: w.id, BaseURL: "file://" + filepath.ToSlash(t.TempDir())})
	if _, err := must(w.resolve("lib")).Save(t.Context(), filepath.Join(t.TempDir(), "x"), nil); fault.ExitCode(err) != 3 {
		t.Errorf("got %v", err)
	}
}
