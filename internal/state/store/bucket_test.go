package store_test

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/state/store/s3test"
)

func inMemory(t *testing.T, stall time.Duration) (*s3test.Server, store.Bucket) {
	t.Parallel()
	server := s3test.New()
	t.Cleanup(server.Close)
	s, err := store.Open(t.Context(), "s3://bucket", store.S3Options{Endpoint: server.URL, Region: "us-east-1", AccessKey: "a", SecretKey: "s", Stall: stall})
	check(t, err)
	return server, s.(store.Bucket)
}

func localFile(t *testing.T, data []byte) string {
	file := filepath.Join(t.TempDir(), "file")
	check(t, os.WriteFile(file, data, 0o600))
	return file
}

func testLargeFile(t *testing.T, bucket store.Bucket) {
	data := bytes.Repeat([]byte("0123456"), store.PartSize/7+2)
	file := localFile(t, data)
	for range 2 {
		if holds, err := bucket.Offer(t.Context(), "a", file); !holds || err != nil {
			t.Fatalf("offering it: %v, %v", holds, err)
		}
	}
	if holds, err := bucket.Offer(t.Context(), "a", localFile(t, []byte("other"))); holds || err != nil {
		t.Errorf("offering other bytes: %v, %v", holds, err)
	}
	check(t, write(bucket, store.File{Path: "a", Source: file, Replace: true}))
	if got, _, err := bucket.Get(t.Context(), "a", int64(len(data))); !bytes.Equal(got, data) {
		t.Errorf("got %d bytes: %v", len(got), err)
	}
	check(t, write(bucket, mutable("b", "old")))
	late := bucket.Write(t.Context(), [][]store.File{{{Path: "b", Source: file, Replace: true}}}, func() func(context.Context) error {
		asked := false
		return func(context.Context) error {
			if asked {
				return os.ErrClosed
			}
			asked = true
			return write(bucket, mutable("b", "newer"))
		}
	}())
	if got, _, _ := bucket.Get(t.Context(), "b", 10); string(got) != "newer" || !errors.Is(late, os.ErrClosed) {
		t.Errorf("a stalled upload in parts left %q: %v", got, late)
	}
}

func TestALargeFileGoesUpOnceAndInParts(t *testing.T) {
	server, bucket := inMemory(t, 0)
	testLargeFile(t, bucket)
	sent := 0
	for _, r := range server.TakeRequests() {
		if r.Up > store.PartSize {
			t.Errorf("%+v is no part", r)
		} else if r.Key == "bucket/a" && r.Method == http.MethodPut {
			sent++
		}
	}
	if sent != 2 {
		t.Errorf("%d parts were sent", sent)
	}
}

func TestABucketWithoutConditionsIsRefused(t *testing.T) {
	server, bucket := inMemory(t, 0)
	check(t, bucket.CheckConditions(t.Context(), ""))
	for _, header := range []string{"If-Match", "If-None-Match"} {
		for _, rejects := range []bool{false, true} {
			server.Hook(func(w http.ResponseWriter, r *http.Request) bool {
				defer r.Header.Del(header)
				return rejects && r.Header.Get(header) != "" && s3test.Fail(w, http.StatusNotImplemented, "NotImplemented")
			})
			if err := bucket.CheckConditions(t.Context(), ""); !errors.Is(err, fault.Input) || len(server.Objects("")) > 0 {
				t.Errorf("%s, rejected %v: got %v, and left %d objects", header, rejects, err, len(server.Objects("")))
			}
		}
	}
}

func TestAnOutageIsNoRefusal(t *testing.T) {
	server, bucket := inMemory(t, 0)
	for denied, forGood := range map[string]bool{".conda": true, "": false} {
		server.Hook(func(w http.ResponseWriter, r *http.Request) bool {
			return r.Method == http.MethodPut && strings.HasSuffix(r.URL.Path, denied) && s3test.Fail(w, http.StatusForbidden, "AccessDenied")
		})
		if _, err := bucket.Offer(t.Context(), "a.conda", localFile(t, nil)); err == nil || errors.Is(err, store.ErrRefused) != forGood {
			t.Errorf("with %q denied: %v", denied, err)
		}
	}
}

func TestAReadThatStallsIsTakenUpAgain(t *testing.T) {
	server, bucket := inMemory(t, 200*time.Millisecond)
	server.Put("bucket/a", []byte("0123456789"))
	tag, err := bucket.Tag(t.Context(), "a")
	check(t, err)
	var once sync.Once
	server.Hook(func(w http.ResponseWriter, r *http.Request) (stalled bool) {
		if once.Do(func() { stalled = true }); stalled {
			maps.Copy(w.Header(), http.Header{"Content-Length": {"10"}, "Etag": {`"` + tag + `"`}, "Last-Modified": {time.Now().UTC().Format(http.TimeFormat)}})
			_, _ = w.Write([]byte("0123"))
			w.(http.Flusher).Flush()
			<-r.Context().Done()
		}
		return stalled
	})
	if got, _, err := bucket.Get(t.Context(), "a", 10); string(got) != "0123456789" {
		t.Errorf("got %q: %v", got, err)
	}
}
