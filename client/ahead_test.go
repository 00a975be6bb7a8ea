package client_test

import (
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/tufshard/tufshard/internal/base/fault"
)

// holdBinsUntil answers for no bin before a file has been asked for, so nothing verified can have named it.
func (w *world) holdBinsUntil(file string) {
	asked := make(chan struct{})
	release := sync.OnceFunc(func() { close(asked) })
	w.change(func() {
		w.before = func(r *http.Request) {
			if r.URL.Path == "/"+file {
				release()
			} else if strings.Contains(r.URL.Path, ".bin") {
				select {
				case <-asked:
				case <-r.Context().Done():
				}
			}
		}
	})
}

func TestShardsTravelWhileTheirRolesAreChecked(t *testing.T) {
	t.Parallel()
	w := newWorld(t, false)
	file := w.shardFile("app", linux)
	w.holdBinsUntil(file)
	w.succeeds()
	if asked := matching(w.requests(), file); len(asked) != 1 {
		t.Errorf("asked %v", asked)
	}
}

func TestAShardThatCameAheadIsVerified(t *testing.T) {
	t.Parallel()
	w := newWorld(t, false)
	file := w.shardFile("app", linux)
	honest := w.get(file)
	w.put(file, append([]byte{honest[0] + 1}, honest[1:]...))
	w.holdBinsUntil(file)
	_ = w.fails(fault.Verification, "not the file that was signed")
	w.put(file, honest)
	w.succeeds()
}
