package api

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/base/fault"
)

func TestSelectors(t *testing.T) {
	for text, want := range map[string]Selector{
		"a-b-c":                  {All: true},
		"a-b-c/1.0":              {Version: "1.0"},
		"a-b-c-1-0.tar.bz2":      {File: "a-b-c-1-0.tar.bz2"},
		"noarch/a-b-c-1-0.conda": {Subdir: "noarch", File: "a-b-c-1-0.conda"},
	} {
		if name, got, err := parseSelector(text, ""); name != "a-b-c" || got != want || err != nil {
			t.Errorf("%s: got %s, %+v, %v", text, name, got, err)
		}
	}
	for _, text := range []string{"", "a/", "../a", "a.conda", "noarch/a-1-0.conda"} {
		if _, _, err := parseSelector(text, "linux-64"); !errors.Is(err, fault.Input) {
			t.Errorf("%q: got %v", text, err)
		}
	}
}

func TestRetriesRepeatTheKeyAndTheBody(t *testing.T) {
	var seen []string
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		switch seen = append(seen, r.Header.Get(RetryKeyHeader)+" "+string(body)); len(seen) {
		case 1:
			w.WriteHeader(http.StatusBadGateway)
		case 2:
			w.Header().Set("Retry-After", "1")
			w.WriteHeader(http.StatusTooManyRequests)
		case 3:
			_, _ = io.WriteString(w, `{"id":7,"state":"queued","indexer_alive":true}`)
		case 4:
			http.Redirect(w, r, "/elsewhere", http.StatusTemporaryRedirect)
		case 5:
			w.WriteHeader(http.StatusTooManyRequests)
		}
	}))
	defer server.Close()
	c, _ := NewClient(server.URL, "token\r\n", nil)
	send := func() (Change, error) {
		return c.Send(t.Context(), Records("a", "noarch", []byte("{}")), SendOptions{})
	}
	change, err := send()
	if err != nil || change.ID != 7 || len(slices.Compact(slices.Clone(seen))) != 1 || len(seen[0]) < 20 || !strings.HasSuffix(seen[0], " {}") {
		t.Fatalf("got %+v, %v, after %q", change, err, seen)
	}
	// Neither a redirect nor a queue that nobody works off is tried again.
	for requests := 4; requests <= 5; requests++ {
		if _, err := send(); err == nil || len(seen) != requests {
			t.Errorf("got %v after %d requests", err, len(seen))
		}
	}
	server.Close()
	c.Patience = 0
	if change, err := c.Wait(t.Context(), change); err != nil || change.IndexerAlive || change.State != Queued {
		t.Errorf("waiting for a service that is gone: %+v, %v", change, err)
	}
}

func TestBadURLsAreNotRepeated(t *testing.T) {
	for _, url := range []string{"secret", "ftp://secret", "http://u:secret@127.0.0.1", "http://127.0.0.1/?secret", "http://127.0.0.1/t/secret"} {
		if _, err := NewClient(url, "token", nil); !errors.Is(err, fault.Input) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s: %v", url, err)
		}
	}
}
