//go:build interop && unix

package interop

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"path/filepath"
	"testing"

	"github.com/tufshard/tufshard/internal/dev/load"
	"github.com/tufshard/tufshard/internal/dev/upstreamtest"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/server/service/token"
)

// The channel is private, and behind both a path prefix and /t/TOKEN, where a link that is not relative fails.
func TestInteropPagesInChromium(t *testing.T) {
	t.Parallel()
	const markup = `"></dd><img src=x onerror=alert(1)><script>alert(2)</script>`
	front := httptest.NewUnstartedServer(nil)
	defer front.Close()
	address := "http://" + front.Listener.Addr().String() + "/main"
	channel := upstreamtest.New(t, func(o *publish.InitOptions) {
		o.Config.URL, o.Config.Description, o.Config.Service.Private = address, markup+" and more", true
	})
	channel.Release("linux-64", "app", "1", `"depends":["lib >=2"]`, fmt.Sprintf(`"license":%q`, markup))
	channel.Release("noarch", "lib", "2")
	secret := publishtest.Must(token.Create(t.Context(), channel.Ledger, "reader", nil, "test"))
	service := &load.Process{Program: tufshard, Repo: channel.Dir, Log: t.Output()}
	check(t, service.Start(t.Context()))
	defer func() { check(t, service.Stop()) }()
	front.Config.Handler = http.StripPrefix("/main", httputil.NewSingleHostReverseProxy(publishtest.Must(url.Parse(service.URL))))
	front.Start()

	line := mustOutput(t, "node", "testdata/browse_pages.cjs", peerProgram(t, "TUFSHARD_TEST_CHROMIUM"), address+"/t/"+secret, markup)
	u := newUser(t, filepath.Dir(tufshard))
	u.env = append(u.env, "TOKEN="+secret)
	u.bin = "/bin"
	u.must("sh", "-ec", line+"\ntufshard fetch app --subdir linux-64")
}
