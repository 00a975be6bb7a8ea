// Package closure is what the benchmark's own clients share: a concurrent walk
// over dependencies, and one HTTP/2 connection, or up to 64 over HTTP/1.1.
package closure

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tufshard/tufshard/internal/dev/bench/link"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Subdirs are the subdirs of every closure in the benchmark.
var Subdirs = []string{"linux-64", "noarch"}

// Walk calls load once for each name and subdir that root leads to, as soon as
// it is known, and counts the records. Load returns a compressed shard, or nil.
func Walk(root string, load func(name, subdir string) ([]byte, error)) (records int64, err error) {
	var group errgroup.Group
	var seen sync.Map
	var count atomic.Int64
	var visit func(name string)
	visit = func(name string) {
		if _, known := seen.LoadOrStore(name, true); known {
			return
		}
		for _, subdir := range Subdirs {
			group.Go(func() error {
				data, err := load(name, subdir)
				if err != nil || data == nil {
					return err
				}
				decoded, err := shard.Decode(data)
				count.Add(int64(len(decoded.Records)))
				for _, dependency := range decoded.DependencyNames() {
					visit(dependency)
				}
				return err
			})
		}
	}
	visit(root)
	err = group.Wait()
	return count.Load(), err
}

var (
	multiplexed = &http.Client{Timeout: time.Minute, Transport: &http.Transport{ForceAttemptHTTP2: true, MaxConnsPerHost: 1, DisableCompression: true}}
	// streams stays within nginx's limit. Past it, net/http dials again or, if told to wait, can deadlock.
	streams   = make(chan struct{}, 128)
	overHTTP1 = &http.Client{Timeout: time.Minute, Transport: &http.Transport{MaxConnsPerHost: 64, MaxIdleConnsPerHost: 64, DisableCompression: true}}
)

// Response is a whole answer.
type Response struct {
	Status int
	ETag   string
	Body   []byte
}

// Get asks for a URL, unless it still has the ETag, if one is given.
func Get(url, etag string) (Response, error) {
	request, err := http.NewRequest(http.MethodGet, url, nil)
	if err != nil {
		return Response{}, err
	}
	if etag != "" {
		request.Header.Set("If-None-Match", etag)
	}
	streams <- struct{}{}
	defer func() { <-streams }()
	client := multiplexed
	if strings.HasPrefix(url, link.HTTP1URL) {
		client = overHTTP1
	}
	response, err := client.Do(request)
	if err != nil {
		return Response{}, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return Response{}, fmt.Errorf("%s: %w", url, err)
	}
	return Response{response.StatusCode, response.Header.Get("ETag"), body}, nil
}
