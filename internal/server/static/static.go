// Package static serves a published tree over HTTP. [Handler] answers the
// requests, and [Listener.Serve] runs a server until it is told to stop.
package static

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/state/store"
)

type handler struct {
	store store.Store
	tags  tagCache
}

// Handler serves a store's files, and no listings, dot-files or links that
// leave the tree.
func Handler(s store.Store) http.Handler { return &handler{store: s} }

// Folder is Handler for a folder.
func Folder(dir string) (http.Handler, error) {
	s, err := store.OpenFolder(dir)
	if err != nil {
		return nil, err
	}
	return Handler(s), nil
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		w.Header().Set("Allow", "GET, HEAD")
		refuse(w, http.StatusMethodNotAllowed)
		return
	}
	path := strings.TrimPrefix(r.URL.Path, "/")
	err := fs.ErrNotExist
	if store.ValidPath(path) {
		err = h.serve(w, r, path)
	}
	if errors.Is(err, fs.ErrNotExist) {
		refuse(w, http.StatusNotFound)
	} else if err != nil {
		if r.Context().Err() == nil {
			slog.Error("cannot serve a file", "path", path, "error", err)
		}
		// Never 404, which would make a conda client fall back to other files.
		refuse(w, http.StatusInternalServerError)
	}
}

// refuse is never cached: the next root's 404 must not outlive its publication.
func refuse(w http.ResponseWriter, status int) {
	w.Header().Set("Cache-Control", "no-store")
	http.Error(w, http.StatusText(status), status)
}

func (h *handler) serve(w http.ResponseWriter, r *http.Request, path string) error {
	file, err := h.store.Open(r.Context(), path)
	if err != nil {
		return err
	}
	defer file.Close()
	content, err := seekable(file)
	if err != nil {
		return err
	}
	tag, err := h.tags.of(content)
	if err != nil {
		return err
	}
	w.Header().Set("ETag", `"`+tag+`"`)
	w.Header().Set("Content-Type", layout.ContentType(path))
	w.Header().Set("Cache-Control", layout.CacheControl(path))
	if path == layout.FrontPage {
		// The store is not trusted, and a browser may hold a token for this server.
		w.Header().Set("Content-Security-Policy", "sandbox")
	}
	// No Last-Modified: whole seconds cannot tell two quick releases apart.
	http.ServeContent(w, r, "", time.Time{}, content)
	return nil
}

// seekable buffers only what a wrapped store returns; both real ones can seek.
func seekable(file io.Reader) (io.ReadSeeker, error) {
	if content, ok := file.(io.ReadSeeker); ok {
		return content, nil
	}
	data, err := io.ReadAll(file)
	return bytes.NewReader(data), err
}
