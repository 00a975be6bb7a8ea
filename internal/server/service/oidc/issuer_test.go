package oidc

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/server/service/oidc/oidctest"
)

func TestAnIssuerIsAskedSeldom(t *testing.T) {
	server, now := oidctest.New(t.Cleanup), time.Now()
	i := &issuer{url: server.URL}
	gone, cancel := context.WithCancel(t.Context())
	cancel()
	expect := func(after time.Duration, id string, want error, asked int32) {
		t.Helper()
		now = now.Add(after)
		var callers sync.WaitGroup
		for range 20 {
			callers.Go(func() {
				if key, err := i.key(gone, id, func() time.Time { return now }); !errors.Is(err, want) || (key == nil) != (want != nil) {
					t.Errorf("%s after %s: got %v, want %v", id, after, err, want)
				}
			})
		}
		if callers.Wait(); server.Asked.Load() != asked {
			t.Fatalf("%s after %s: asked %d times, want %d", id, after, server.Asked.Load(), asked)
		}
	}
	server.Down.Store(true)
	expect(0, "first", ErrIssuerDown, 1)
	server.Down.Store(false)
	expect(askEvery, "first", nil, 2)
	expect(0, "made up", fault.Input, 2)
	expect(askEvery, "first", nil, 2)
	expect(0, "made up", fault.Input, 3)

	server.Rotated.Store(true)
	expect(freshFor+time.Second, "first", fault.Input, 4)
	expect(0, "second", nil, 4)
	server.Down.Store(true)
	expect(usableFor, "second", nil, 5)
	expect(time.Second, "second", ErrIssuerDown, 5)
}

func TestKeysComeOnlyFromTheIssuer(t *testing.T) {
	honest := oidctest.New(t.Cleanup)
	for want, answer := range map[string]func(w http.ResponseWriter, self string){
		"calls itself": func(w http.ResponseWriter, _ string) {
			fmt.Fprintf(w, `{"issuer":%q,"jwks_uri":"%[1]s/keys"}`, honest.URL)
		},
		"not an https URL": func(w http.ResponseWriter, self string) { // a name could lead anywhere
			fmt.Fprintf(w, `{"issuer":%q,"jwks_uri":"%s/keys"}`, self, strings.Replace(honest.URL, "127.0.0.1", "localhost", 1))
		},
		"answers 302": func(w http.ResponseWriter, _ string) {
			w.Header().Set("Location", honest.URL+"/keys")
			w.WriteHeader(http.StatusFound)
		},
		"EOF": func(w http.ResponseWriter, self string) {
			fmt.Fprintf(w, `{"issuer":%q,%s"jwks_uri":"%s/keys"}`, self, strings.Repeat(" ", maxAnswer), honest.URL)
		},
	} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { answer(w, "http://"+r.Host) }))
		if _, err := (&issuer{url: server.URL}).key(t.Context(), "first", time.Now); !errors.Is(err, ErrIssuerDown) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
		server.Close()
	}
}
