// Command stocktuf verifies a closure with one unmodified go-tuf Updater per
// name, for the benchmark to compare with. It prints how many records it has.
//
//	stocktuf URL CACHE NAME ROOT
package main

import (
	"fmt"
	"log"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"
	"github.com/theupdateframework/go-tuf/v2/metadata/config"
	"github.com/theupdateframework/go-tuf/v2/metadata/trustedmetadata"
	"github.com/theupdateframework/go-tuf/v2/metadata/updater"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/dev/bench/closure"
)

// memo computes each key's value once.
type memo[T any] struct{ values sync.Map }

func (m *memo[T]) get(key string, compute func() (T, error)) (T, error) {
	once, _ := m.values.LoadOrStore(key, sync.OnceValues(compute))
	return once.(func() (T, error))()
}

// fetcher remembers its downloads, so that bins can be requested outside the
// lock that the top-level Updater needs.
type fetcher struct{ memo[[]byte] }

func (f *fetcher) DownloadFile(url string, _ int64, _ time.Duration) ([]byte, error) {
	return f.get(url, func() ([]byte, error) {
		response, err := closure.Get(url, "")
		if err == nil && response.Status != http.StatusOK {
			err = &metadata.ErrDownloadHTTP{StatusCode: response.Status, URL: url}
		}
		return response.Body, err
	})
}

type client struct {
	url, cache string
	fetcher    fetcher
	mutex      sync.Mutex
	top        *updater.Updater
	trusted    trustedmetadata.TrustedMetadata
	packages   memo[*updater.Updater]
}

func main() {
	if len(os.Args) != 5 {
		log.Fatal("usage: stocktuf URL CACHE NAME ROOT")
	}
	c := client{url: os.Args[1] + "/", cache: os.Args[2]}
	root, err := os.ReadFile(os.Args[4])
	if err == nil {
		c.top, err = c.refresh(layout.Top, root, c.url+layout.TUFDir)
	}
	if err != nil {
		log.Fatal(err)
	}
	c.trusted = c.top.GetTrustedMetadataSet()
	records, err := closure.Walk(os.Args[3], c.shard)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(records)
}

func (c *client) refresh(repo layout.Repo, root []byte, targetsURL string) (*updater.Updater, error) {
	settings, err := config.New(c.url+repo.Dir(), root)
	if err != nil {
		return nil, err
	}
	settings.Fetcher, settings.RemoteTargetsURL = &c.fetcher, targetsURL
	settings.LocalMetadataDir = filepath.Join(c.cache, string(repo))
	settings.LocalTargetsDir = filepath.Join(c.cache, "targets")
	u, err := updater.New(settings)
	if err != nil {
		return nil, err
	}
	return u, u.Refresh()
}

// open returns nil for a name that the channel lacks.
func (c *client) open(repo layout.Repo) (*updater.Updater, error) {
	c.mutex.Lock()
	bin := c.trusted.Targets[metadata.TARGETS].Signed.Delegations.SuccinctRoles.GetRolesForTarget(repo.AnchorTarget())[0].Name
	c.mutex.Unlock()
	version := c.trusted.Snapshot.Signed.Meta[bin+".json"].Version
	if _, err := os.Stat(filepath.Join(c.cache, string(layout.Top), bin+".json")); err != nil {
		_, _ = c.fetcher.DownloadFile(c.url+layout.Top.Role(bin, version), 0, 0) // the Updater reports a failure
	}
	c.mutex.Lock()
	target, err := c.top.GetTargetInfo(repo.AnchorTarget())
	c.mutex.Unlock()
	if err != nil {
		if strings.HasSuffix(err.Error(), "not found") { // the error has no type
			return nil, nil
		}
		return nil, err
	}
	anchor, err := c.download(c.top, target)
	if err != nil {
		return nil, err
	}
	return c.refresh(repo, anchor, c.url)
}

func (c *client) download(u *updater.Updater, target *metadata.TargetFiles) ([]byte, error) {
	file := filepath.Join(c.cache, "targets", target.Hashes["sha256"].String())
	if found, data, err := u.FindCachedTarget(target, file); err == nil && found != "" {
		return data, nil
	}
	_, data, err := u.DownloadTarget(target, file, "")
	return data, err
}

func (c *client) shard(name, subdir string) ([]byte, error) {
	u, err := c.packages.get(name, func() (*updater.Updater, error) { return c.open(layout.Package(name)) })
	if u == nil || err != nil {
		return nil, err
	}
	target := u.GetTopLevelTargets()[layout.ShardTarget(subdir)]
	if target == nil {
		return nil, nil
	}
	return c.download(u, target)
}
