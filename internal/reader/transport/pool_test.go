package transport

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync"
	"testing"
)

// moody answers as the query says.
func moody(w http.ResponseWriter, r *http.Request) {
	size, _ := strconv.Atoi(r.FormValue("size"))
	body := bytes.Repeat([]byte(r.URL.Path), size)
	w.Header().Set("Etag", r.Header.Get("If-None-Match"))
	switch r.FormValue("mood") {
	case "absent":
		w.WriteHeader(http.StatusNotFound)
	case "unchanged":
		w.WriteHeader(http.StatusNotModified)
	case "moved":
		http.Redirect(w, r, r.URL.Path+"x?size="+r.FormValue("size"), http.StatusFound)
		return
	case "chunked":
		w.(http.Flusher).Flush()
	case "closing":
		if r.ProtoMajor == 1 {
			w.Header().Set("Connection", "close")
		}
	case "cut":
		w.Header().Set("Content-Length", strconv.Itoa(len(body)+1))
	}
	_, _ = w.Write(body)
}

func outcome(t *testing.T, client *http.Client, url string) string {
	request, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	request.Header.Set("If-None-Match", url)
	response, err := client.Do(request)
	if err != nil {
		return "failed"
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return "failed"
	}
	return fmt.Sprintf("%s %d %s %x", response.Proto, response.StatusCode, response.Header.Get("Etag"), sha256.Sum256(body))
}

func TestPoolAgreesWithNetHTTP(t *testing.T) {
	t.Parallel()
	moods := []string{"", "", "absent", "unchanged", "moved", "chunked", "closing", "cut"}
	for _, protocol := range []string{"HTTP/1.1", "HTTP/1.1 over TLS", "HTTP/2"} {
		server, options := httptest.NewUnstartedServer(http.HandlerFunc(moody)), Options{}
		server.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, 0)
		if server.EnableHTTP2 = protocol == "HTTP/2"; protocol == "HTTP/1.1" {
			server.Start()
		} else {
			server.StartTLS()
			options.CAFile = caFileOf(t, server)
		}
		ours := siteAt(t, server.URL, "", options).client.files
		stock := &http.Client{Transport: ours.Transport.(*pools).dialer.Clone()}
		var all sync.WaitGroup
		for worker := range 16 {
			random := rand.New(rand.NewPCG(1, uint64(worker)))
			all.Go(func() {
				for i := range 10 {
					mood := moods[random.IntN(len(moods))]
					url := fmt.Sprintf("%s/%d-%d?mood=%s&size=%d", server.URL, worker, i, mood, random.IntN(1<<random.IntN(17)))
					if got, want := outcome(t, ours, url), outcome(t, stock, url); got != want || (got == "failed") != (mood == "cut") {
						t.Errorf("%s, %s: got %s, and net/http %s", protocol, url, got, want)
					}
				}
			})
		}
		all.Wait()
		stock.CloseIdleConnections()
		server.Close()
	}
}

func TestARequestTakesABusyConnectionOnceTheOtherDialsFail(t *testing.T) {
	t.Parallel()
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.(http.Flusher).Flush()
		<-r.Context().Done()
	}))
	server.EnableHTTP2 = true
	server.StartTLS()
	defer server.Close()
	all := siteAt(t, server.URL, "", Options{CAFile: caFileOf(t, server)}).client.files.Transport.(*pools)
	request, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, server.URL, nil)
	long, err := all.RoundTrip(request)
	if err != nil {
		t.Fatal(err)
	}
	defer long.Body.Close()

	p, turn := all.of(request.URL), make(chan grant, 1)
	p.mu.Lock()
	p.dial = func() (*http.ClientConn, error) { return nil, errors.New("one connection for each client") }
	p.dialing, p.waiting = 1, append(p.waiting, turn)
	p.dispatch()
	p.mu.Unlock()
	if p.connect(); len(turn) == 0 || (<-turn).conn == nil {
		t.Error("the request waits for the long download to end")
	}
}
