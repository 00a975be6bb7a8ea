package proxy

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/parallel"
)

// Mounts serves each proxy at /NAME/. One under the empty name gets every other path.
type Mounts map[string]*Proxy

func (m Mounts) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	name, _, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, "/"), "/")
	switch {
	case name != "" && m[name] != nil:
		http.StripPrefix("/"+name, m[name]).ServeHTTP(w, r)
	case m[""] != nil:
		m[""].ServeHTTP(w, r)
	default:
		// Never 404, which a client takes for a channel that has no such subdir.
		refuse(w, http.StatusBadRequest, "the path must begin with the name of a channel that this proxy serves; see 'tufshard channel list'")
	}
}

// each visits a proxy once, though it has two names.
func (m Mounts) each(ctx context.Context, do func(*Proxy) error) error {
	var distinct []*Proxy
	for _, name := range slices.Sorted(maps.Keys(m)) {
		if !slices.Contains(distinct, m[name]) {
			distinct = append(distinct, m[name])
		}
	}
	_, err := parallel.MapAll(ctx, len(distinct), distinct, func(_ context.Context, p *Proxy) (none struct{}, _ error) { return none, do(p) })
	return err
}

// Check verifies every channel.
func (m Mounts) Check(ctx context.Context) error {
	return m.each(ctx, func(p *Proxy) error { return p.Check(ctx) })
}

// Close closes every proxy.
func (m Mounts) Close() error { return m.each(context.Background(), (*Proxy).Close) }
