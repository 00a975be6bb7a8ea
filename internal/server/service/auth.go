package service

import (
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/tufshard/tufshard/internal/server/service/token"
)

// caller is who makes a request. Its zero value is anybody.
type caller struct {
	// id tells tokens apart that have had the same name.
	id, name, actor string
	scopes          token.Scopes
}

func (who caller) mayChange(name string) error {
	if !who.scopes.Cover(name) {
		return refuse(http.StatusForbidden, "%s is outside the scope of the token %s", name, who.name)
	}
	return nil
}

// withoutURLToken turns conda's /t/TOKEN/PATH into basic credentials, before anything can log the path.
func withoutURLToken(r *http.Request) *http.Request {
	rest, found := strings.CutPrefix(r.URL.Path, "/t/")
	if !found {
		return r
	}
	text, path, _ := strings.Cut(rest, "/")
	r = r.Clone(r.Context())
	r.URL.Path, r.URL.RawPath = "/"+path, ""
	if r.Header.Get("Authorization") == "" {
		r.SetBasicAuth("", text)
	}
	return r
}

// presented returns a request's token. A browser sends basic credentials with
// requests that other sites cause, so they are good only for reading.
func presented(r *http.Request) string {
	if _, password, ok := r.BasicAuth(); ok && (r.Method == http.MethodGet || r.Method == http.MethodHead) {
		return password
	}
	if scheme, text, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		return strings.TrimSpace(text)
	}
	return ""
}

// authenticate asks the ledger every time, so that a revocation holds at once on every host.
func (c *channel) authenticate(r *http.Request) (caller, error) { return c.identify(r, 0) }

// reauthenticate is for the end of an upload, which may outlast the minted token that it began with.
func (c *channel) reauthenticate(r *http.Request) (caller, error) {
	return c.identify(r, token.UploadGrace)
}

func (c *channel) identify(r *http.Request, grace time.Duration) (caller, error) {
	if c.operator != nil {
		return *c.operator, nil
	}
	text := presented(r)
	if text == "" {
		return caller{}, refuse(http.StatusUnauthorized, "this needs a token, as 'Authorization: Bearer TOKEN'")
	}
	found, err := token.Check(r.Context(), c.Ledger, text)
	if errors.Is(err, token.ErrInvalid) {
		return caller{}, refuse(http.StatusUnauthorized, "the token is unknown or revoked; ask the channel's operator for a new one")
	}
	if !found.Expires.IsZero() && time.Since(found.Expires) > grace {
		return caller{}, refuse(http.StatusUnauthorized, "the token has expired: one that is minted for a job lasts %.0f minutes", token.Lifetime.Minutes())
	}
	who := caller{id: found.ID, name: found.Name, actor: "token:" + found.Name, scopes: found.Scopes}
	if found.Job != "" {
		who.actor += " (" + found.Job + ")"
	}
	return who, err
}

// serveTree serves the published files, to the holders of tokens if the channel is private.
func (c *channel) serveTree(w http.ResponseWriter, r *http.Request) {
	if c.Config.Service.Private {
		if _, err := c.authenticate(r); err != nil {
			c.fail(w, r, err)
			return
		}
		w = privateWriter{w}
	}
	c.tree.ServeHTTP(w, r)
}

// privateWriter keeps shared caches from storing a response.
type privateWriter struct{ http.ResponseWriter }

func (w privateWriter) WriteHeader(status int) {
	if rest, found := strings.CutPrefix(w.Header().Get("Cache-Control"), "public"); found {
		w.Header().Set("Cache-Control", "private"+rest)
	}
	w.ResponseWriter.WriteHeader(status)
}
