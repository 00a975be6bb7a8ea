// Package s3test is an S3 server in memory, for the tests and benchmarks that must
// count requests or make them fail. It checks no signature. `make interop` uses a real one.
package s3test

import (
	"bytes"
	"crypto/md5"
	"crypto/rand"
	"encoding/xml"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

// Request is one that was answered. Key begins with the bucket's name.
type Request struct {
	Method, Key string
	// Up and Down are the sizes of the bodies.
	Up, Down int
}

type object struct {
	data []byte
	etag string
}

// Server has every bucket, on loopback.
type Server struct {
	*httptest.Server

	mu       sync.Mutex
	objects  map[string]object
	parts    map[string]map[int][]byte
	requests []Request
	hook     func(http.ResponseWriter, *http.Request) (answered bool)
}

// New starts a server, which the caller must Close.
func New() *Server {
	s := &Server{objects: map[string]object{}, parts: map[string]map[int][]byte{}}
	s.Server = httptest.NewServer(s)
	return s
}

// Hook lets a function see each request first. It may change the request, or answer it.
func (s *Server) Hook(hook func(http.ResponseWriter, *http.Request) (answered bool)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.hook = hook
}

// TakeRequests returns those since the last call.
func (s *Server) TakeRequests() (taken []Request) {
	s.mu.Lock()
	defer s.mu.Unlock()
	taken, s.requests = s.requests, nil
	return taken
}

// Objects returns those whose keys have a prefix.
func (s *Server) Objects(prefix string) map[string][]byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	found := map[string][]byte{}
	for key, o := range s.objects {
		if strings.HasPrefix(key, prefix) {
			found[key] = o.data
		}
	}
	return found
}

// Put writes an object, or with nil deletes it.
func (s *Server) Put(key string, data []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.objects[key] = (object{data, tagOf(data, "")}); data == nil {
		delete(s.objects, key)
	}
}

// Fail answers as S3 does, and returns true for a hook to return.
func Fail(w http.ResponseWriter, status int, code string) bool {
	w.WriteHeader(status)
	_, _ = fmt.Fprintf(w, "<Error><Code>%s</Code><Message>%[1]s</Message></Error>", code)
	return true
}

func tagOf(data []byte, suffix string) string { return fmt.Sprintf(`"%x%s"`, md5.Sum(data), suffix) }

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	r.Body = io.NopCloser(bytes.NewReader(body))
	s.mu.Lock()
	hook := s.hook
	if s.mu.Unlock(); err != nil || hook != nil && hook(w, r) {
		return
	}
	key, answer := strings.TrimSuffix(r.URL.Path[1:], "/"), httptest.NewRecorder()
	s.mu.Lock()
	s.answer(answer, r, key, body)
	s.requests = append(s.requests, Request{r.Method, key, len(body), answer.Body.Len()})
	s.mu.Unlock()
	maps.Copy(w.Header(), answer.Header())
	w.WriteHeader(answer.Code)
	_, _ = answer.Body.WriteTo(w)
}

func (s *Server) answer(w http.ResponseWriter, r *http.Request, key string, body []byte) {
	query := r.URL.Query()
	old, exists := s.objects[key]
	upload, match := query.Get("uploadId"), r.Header.Get("If-Match")
	switch {
	case !strings.Contains(key, "/"):
		s.list(w, key, query.Get("prefix"))
	case query.Has("uploads"):
		upload = rand.Text()
		s.parts[upload] = map[int][]byte{}
		_, _ = fmt.Fprintf(w, "<InitiateMultipartUploadResult><UploadId>%s</UploadId></InitiateMultipartUploadResult>", upload)
	case r.Method == http.MethodDelete:
		if delete(s.parts, upload); upload == "" {
			delete(s.objects, key)
		}
		w.WriteHeader(http.StatusNoContent)
	case r.Method == http.MethodPut && upload != "":
		number, _ := strconv.Atoi(query.Get("partNumber"))
		s.parts[upload][number] = body
		w.Header().Set("ETag", tagOf(body, ""))
	case r.Method == http.MethodGet || r.Method == http.MethodHead:
		if w.Header().Set("ETag", old.etag); exists {
			http.ServeContent(w, r, "", time.Unix(1e9, 0), bytes.NewReader(old.data))
		} else {
			Fail(w, http.StatusNotFound, "NoSuchKey")
		}
	case r.Header.Get("If-None-Match") != "" && exists || match != "" && match != old.etag:
		Fail(w, http.StatusPreconditionFailed, "PreconditionFailed")
	case upload != "":
		var data, sums []byte
		for _, number := range slices.Sorted(maps.Keys(s.parts[upload])) {
			sum := md5.Sum(s.parts[upload][number])
			data, sums = append(data, s.parts[upload][number]...), append(sums, sum[:]...)
		}
		s.objects[key] = object{data, tagOf(sums, "-"+strconv.Itoa(len(s.parts[upload])))}
		delete(s.parts, upload)
		_, _ = fmt.Fprintf(w, "<CompleteMultipartUploadResult><Bucket>b</Bucket><ETag>%s</ETag></CompleteMultipartUploadResult>", s.objects[key].etag)
	default:
		s.objects[key] = object{body, tagOf(body, "")}
		w.Header().Set("ETag", s.objects[key].etag)
	}
}

func (s *Server) list(w io.Writer, bucket, prefix string) {
	type entry struct {
		Key  string
		Size int
	}
	var result struct {
		XMLName  xml.Name `xml:"ListBucketResult"`
		Contents []entry
	}
	for key, o := range s.objects {
		if strings.HasPrefix(key, bucket+"/"+prefix) {
			result.Contents = append(result.Contents, entry{key[len(bucket)+1:], len(o.data)})
		}
	}
	_ = xml.NewEncoder(w).Encode(result)
}
