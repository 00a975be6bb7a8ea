package publish_test

import (
	"errors"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/treetest"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
)

func TestTheNextJobKnowsOfAPausedDelete(t *testing.T) {
	m := newTeam(t)
	m.add("app")
	treetest.Checked(treetest.TryRetract(t, m.job(), release.Remove, "app"))(t)
	var first sync.Mutex
	meanwhile := make(chan error, 1)
	m.Hook(func(_ http.ResponseWriter, r *http.Request) bool {
		if r.Method == http.MethodDelete && strings.HasSuffix(r.URL.Path, "app-1-0.conda") && first.TryLock() {
			m.Put("private/c/ledger.lock", []byte{}) // as when its turn has expired
			meanwhile <- m.publish(t.Context(), m.job(), "app", 100)
		}
		return false
	})
	treetest.Checked(upkeep.GC(t.Context(), m.job(), 0, false))(t)
	if len(meanwhile) == 0 || !errors.Is(<-meanwhile, txn.ErrBeingDeleted) {
		t.Error("the file was not held back while its delete was on its way")
	}
	m.add("app")
	m.wantHealthy("app")
}
