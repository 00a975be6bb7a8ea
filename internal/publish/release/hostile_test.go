package release_test

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/url"
	"testing"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/consumer/audit"
	"github.com/tufshard/tufshard/internal/consumer/mirror"
	"github.com/tufshard/tufshard/internal/consumer/proxy"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/treetest"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/state/store"
)

func TestWhateverIsPublishedEveryReaderAccepts(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			c := publishtest.New(t)
			if refused := c.OfferHostile(rand.New(rand.NewPCG(seed, 1)), 80); refused < 10 || refused > 70 {
				t.Fatalf("%d of 80 inputs were refused, so the test shows little", refused)
			}
			treetest.Checked(treetest.Watch(t, c).Fetch(t.Context(), client.Request{Specs: publishtest.HostileNames, Subdir: treetest.Linux}))(t)
			treetest.Succeed(t, audit.Check(t.Context(), audit.Options{Channel: c.Public, Root: c.Root, Archives: true}))

			reading := channel.Options{Location: c.Public, Root: c.Root, Notify: func(message string) { t.Error(message) }}
			copied := treetest.Checked(store.OpenFolder(t.TempDir()))(t)
			treetest.Checked(mirror.Run(t.Context(), mirror.Options{Channel: reading, Dest: copied, Archives: true}))(t)

			p := treetest.Checked(proxy.New(proxy.Options{Channel: reading}))(t)
			defer p.Close()
			paths := []string{layout.Repodata(treetest.Linux), layout.Repodata(treetest.Noarch)}
			for path, record := range treetest.Indexed(t, c) {
				if record != "removed" {
					paths = append(paths, path)
				}
			}
			for _, path := range paths {
				answer, request := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, (&url.URL{Path: "/" + path}).String(), nil)
				request.Host = "localhost"
				if p.ServeHTTP(answer, request); answer.Code != http.StatusOK {
					t.Fatalf("the proxy answers %d for %q: %s", answer.Code, path, answer.Body)
				}
			}
		})
	}
}
