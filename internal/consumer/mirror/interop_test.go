//go:build interop

package mirror

import (
	"net/http/httptest"
	"testing"

	"github.com/tufshard/tufshard/internal/consumer/audit"
	"github.com/tufshard/tufshard/internal/server/static"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/state/store/storetest"
)

func TestInteropMirrorInABucket(t *testing.T) {
	w := newWorld(t)
	location, options := storetest.Bucket(t)
	bucket, err := store.Open(t.Context(), location, options)
	w.check(err)
	server := httptest.NewServer(static.Handler(bucket))
	defer server.Close()
	inBucket := func(o *Options) { o.Dest, o.Keep = bucket, 0 }
	w.update(inBucket)
	w.Release(linux, "app", "2.0")
	if report := w.update(inBucket); report.Fetched != 1 || report.Deleted == 0 {
		t.Errorf("the report is %+v", report)
	}
	w.check(audit.Check(t.Context(), audit.Options{Channel: server.URL, Root: w.Root, Archives: true}))
}
