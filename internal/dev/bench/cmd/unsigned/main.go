// Command unsigned is a lean CEP 16 client that checks no signature, for the
// benchmark to compare with. It prints how many records a closure has.
//
//	unsigned URL CACHE NAME
package main

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"log"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/dev/bench/closure"
	"github.com/tufshard/tufshard/subrepo/shard"
)

type client struct {
	url, cache string
	indexes    map[string]func() (shard.Index, error)
}

func main() {
	if len(os.Args) != 4 {
		log.Fatal("usage: unsigned URL CACHE NAME")
	}
	c := client{url: os.Args[1], cache: os.Args[2], indexes: map[string]func() (shard.Index, error){}}
	for _, subdir := range closure.Subdirs {
		c.indexes[subdir] = sync.OnceValues(func() (shard.Index, error) { return c.index(subdir) })
	}
	records, err := closure.Walk(os.Args[3], c.shard)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(records)
}

func (c client) index(subdir string) (shard.Index, error) {
	file := filepath.Join(c.cache, subdir)
	etag, _ := os.ReadFile(file + ".etag") // absent in a cold cache
	response, err := closure.Get(c.url+"/"+layout.Index(subdir), string(etag))
	switch {
	case err != nil:
	case response.Status == http.StatusNotModified:
		response.Body, err = os.ReadFile(file)
	case response.Status == http.StatusOK:
		err = errors.Join(os.WriteFile(file, response.Body, 0o644), os.WriteFile(file+".etag", []byte(response.ETag), 0o644))
	default:
		err = fmt.Errorf("the index of %s: status %d", subdir, response.Status)
	}
	if err != nil {
		return shard.Index{}, err
	}
	return shard.DecodeIndex(response.Body)
}

func (c client) shard(name, subdir string) ([]byte, error) {
	index, err := c.indexes[subdir]()
	i, found := slices.BinarySearchFunc(index.Shards, name, func(e shard.Entry, name string) int {
		return strings.Compare(e.Name, name)
	})
	if !found {
		return nil, err
	}
	sum := index.Shards[i].SHA256
	file := filepath.Join(c.cache, fmt.Sprintf("%x", sum))
	if data, err := os.ReadFile(file); err == nil {
		return data, nil
	}
	response, err := closure.Get(c.url+"/"+layout.Shard(subdir, sum), "")
	if err != nil {
		return nil, err
	}
	if sha256.Sum256(response.Body) != sum {
		return nil, fmt.Errorf("the shard of %s: wrong hash, status %d", name, response.Status)
	}
	return response.Body, os.WriteFile(file, response.Body, 0o644)
}
