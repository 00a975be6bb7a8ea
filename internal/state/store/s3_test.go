//go:build interop

package store_test

import (
	"errors"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/minio/minio-go/v7"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/server/static"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/state/store/storetest"
)

func openS3(t *testing.T, location string, options store.S3Options) store.Store {
	t.Helper()
	s, err := store.Open(t.Context(), location, options)
	check(t, err)
	return s
}

func TestInteropS3(t *testing.T) {
	runSuite(t, func(t *testing.T) opener {
		location, options := storetest.Bucket(t)
		check(t, write(openS3(t, location+"-neighbour", options), fixed("not-ours", "")))
		return func() store.Store { return openS3(t, location, options) }
	})
}

func TestInteropS3Headers(t *testing.T) {
	location, options := storetest.Bucket(t)
	files := []store.File{fixed(layout.Shard("noarch", [32]byte{}), "x"), mutable(layout.Top.Timestamp(), "x")}
	check(t, write(openS3(t, location, options), files...))
	bucket, prefix, _ := strings.Cut(strings.TrimPrefix(location, "s3://"), "/")
	for _, file := range files {
		info, err := storetest.Client(t, options).StatObject(t.Context(), bucket, prefix+"/"+file.Path, minio.StatObjectOptions{})
		check(t, err)
		if info.ContentType != layout.ContentType(file.Path) || info.Metadata.Get("Cache-Control") != layout.CacheControl(file.Path) {
			t.Errorf("%s: %v", file.Path, info.Metadata)
		}
	}
}

func TestInteropS3FailureIsNotAbsence(t *testing.T) {
	location, options := storetest.Bucket(t)
	wrongKey := options
	wrongKey.SecretKey = "wrong"
	for _, s := range []store.Store{openS3(t, location, wrongKey), openS3(t, "s3://no-such-bucket", options)} {
		_, opened := s.Open(t.Context(), "a")
		for _, err := range []error{opened, write(s, fixed("a", "")), write(s, mutable("a", "")), s.List(t.Context(), "", nil)} {
			if err == nil || errors.Is(err, fs.ErrNotExist) {
				t.Errorf("got %v", err)
			}
		}
	}
}

func TestInteropS3Served(t *testing.T) {
	location, options := storetest.Bucket(t)
	s, tag := openS3(t, location, options), `"none"`
	for _, data := range []string{"01234", "56789"} {
		check(t, write(s, mutable("noarch/a.conda", data)))
		request, response := httptest.NewRequest(http.MethodGet, "/noarch/a.conda", nil), httptest.NewRecorder()
		request.Header.Set("Range", "bytes=2-3")
		request.Header.Set("If-None-Match", tag)
		static.Handler(s).ServeHTTP(response, request)
		if tag = response.Header().Get("ETag"); response.Code != 206 || response.Body.String() != data[2:4] {
			t.Errorf("%d %q", response.Code, response.Body)
		}
	}
}

func TestInteropS3ConditionsAndParts(t *testing.T) {
	location, options := storetest.Bucket(t)
	bucket := openS3(t, location, options).(store.Bucket)
	check(t, bucket.CheckConditions(t.Context(), ""))
	testLargeFile(t, bucket)
}
