package link

import (
	"errors"
	"io"
	"log"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/server/static"
)

// Request is one answered request.
type Request struct {
	Path   string
	Status int
	Body   int64
}

// Traffic is what crossed the link.
type Traffic struct {
	Requests []Request
	// Bytes is both directions, with TLS and HTTP/2 but without TCP/IP headers.
	Bytes int64
}

// Server serves a folder as a CDN's edge would: from memory, so that it takes
// little CPU from the client under test. Mutable files have max-age=0, so
// every client revalidates them.
type Server struct {
	URL      string
	link     *listener
	server   *http.Server
	origin   http.Handler
	cache    sync.Map // from a path to its *httptest.ResponseRecorder
	mutex    sync.Mutex
	requests []Request
}

// Serve starts a server. Close it.
func Serve(dir, certFile, keyFile string) (*Server, error) {
	origin, err := static.Folder(dir)
	if err != nil {
		return nil, err
	}
	socket, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	s := &Server{URL: "https://" + socket.Addr().String(), link: &listener{Listener: socket}, origin: origin}
	s.SetShape(Shape{})
	s.server = &http.Server{Handler: s, Protocols: new(http.Protocols), ErrorLog: log.New(io.Discard, "", 0)}
	s.server.Protocols.SetHTTP2(true) // and nothing else, so that no side is on HTTP/1 unnoticed
	go func() {
		if err := s.server.ServeTLS(s.link, certFile, keyFile); !errors.Is(err, http.ErrServerClosed) {
			log.Print(err)
			_ = socket.Close()
		}
	}()
	return s, nil
}

// Close stops the server.
func (s *Server) Close() error { return s.server.Close() }

// SetShape applies to new connections.
func (s *Server) SetShape(shape Shape) { s.link.shape.Store(&shape) }

// Purge makes the server read the folder again.
func (s *Server) Purge() { s.cache.Clear() }

// Take returns the traffic since the last call.
func (s *Server) Take() Traffic {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	traffic := Traffic{s.requests, s.link.up.bytes.Swap(0) + s.link.down.bytes.Swap(0)}
	s.requests = nil
	return traffic
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	path := strings.TrimPrefix(r.URL.Path, "/")
	file := s.load(path, r)
	status, body := file.Code, file.Body.Bytes()
	maps.Copy(w.Header(), file.Header())
	if tag := r.Header.Get("If-None-Match"); tag != "" && tag == file.Header().Get("ETag") {
		status, body = http.StatusNotModified, nil
		w.Header().Del("Content-Length")
		w.Header().Del("Content-Type")
	} else if r.Method == http.MethodHead {
		body = nil
	}
	s.mutex.Lock()
	s.requests = append(s.requests, Request{path, status, int64(len(body))})
	s.mutex.Unlock()
	w.WriteHeader(status)
	_, _ = w.Write(body)
}

func (s *Server) load(path string, r *http.Request) *httptest.ResponseRecorder {
	if file, ok := s.cache.Load(path); ok {
		return file.(*httptest.ResponseRecorder)
	}
	file := httptest.NewRecorder()
	s.origin.ServeHTTP(file, &http.Request{Method: http.MethodGet, URL: r.URL})
	file.Header().Set("Content-Length", strconv.Itoa(file.Body.Len()))
	if file.Code == http.StatusOK && !layout.Immutable(path) {
		file.Header().Set("Cache-Control", "public, max-age=0")
	}
	s.cache.Store(path, file)
	return file
}
