package rekey_test

import (
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"
	"github.com/theupdateframework/go-tuf/v2/metadata/config"
	"github.com/theupdateframework/go-tuf/v2/metadata/updater"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/consumer/audit"
)

// reader is a tufshard client that remembers what it has trusted.
type reader struct {
	*client.Client
	w *world
}

func (w *world) newReader(requireOwned ...string) reader {
	c := must(client.New(client.Options{Now: w.Now, RequireOwned: requireOwned}, client.Channel{URL: w.Public, Root: w.Root}))
	w.t.Cleanup(func() { check(c.Close()) })
	return reader{c, w}
}

// versions returns a package's verified versions, as "1 2".
func (r reader) versions(name string) (string, error) {
	result, err := r.Fetch(r.w.t.Context(), client.Request{Specs: []string{name}, Subdir: layout.Noarch, NoDeps: true, Refresh: true})
	if err != nil {
		return "", err
	}
	var versions []string
	for _, record := range must(result.Packages[0].Shards[0].Decode()).Records {
		versions = append(versions, record.Version())
	}
	return strings.Join(versions, " "), nil
}

func (r reader) want(name, versions string) {
	r.w.t.Helper()
	if got, err := r.versions(name); got != versions {
		r.w.t.Fatalf("%s has the versions %q (%v), want %q", name, got, err, versions)
	}
}

func (r reader) refuses(name, why string) {
	r.w.t.Helper()
	_, err := r.versions(name)
	wantError(r.w.t, err, client.ErrVerification, why)
}

const stockURL = "file:///tree/"

// DownloadFile lets stock go-tuf read the tree.
func (w *world) DownloadFile(url string, _ int64, _ time.Duration) ([]byte, error) {
	file := strings.TrimPrefix(url, stockURL)
	if w.beforeServing != nil {
		w.beforeServing(file)
	}
	data, err := os.ReadFile(w.file(file))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, &metadata.ErrDownloadHTTP{StatusCode: http.StatusNotFound, URL: url}
	}
	return data, err
}

func (w *world) stockDownload(root []byte, repo layout.Repo, targetsDir, target string) ([]byte, error) {
	settings := must(config.New(stockURL+repo.Dir(), root))
	settings.RemoteTargetsURL, settings.Fetcher, settings.DisableLocalCache = stockURL+targetsDir, w, true
	settings.MaxRootRotations = 1024
	u := must(updater.New(settings))
	u.UnsafeSetRefTime(w.Now())
	info, err := u.GetTargetInfo(target)
	if err != nil {
		return nil, err
	}
	_, data, err := u.DownloadTarget(info, "unused", "")
	return data, err
}

// stockWalk goes from the first root to a shard through the loose files alone.
func (w *world) stockWalk(name string) error {
	repo := layout.Package(name)
	anchor, err := w.stockDownload(w.Root, layout.Top, layout.TUFDir, repo.AnchorTarget())
	if err == nil {
		_, err = w.stockDownload(anchor, repo, "", layout.ShardTarget(layout.Noarch))
	}
	if err != nil {
		return fmt.Errorf("go-tuf, for %s: %w", name, err)
	}
	return nil
}

// verifies fails unless the warm client, a new one and go-tuf all get the packages.
func (w *world) verifies(warm reader, when string, names ...string) {
	w.t.Helper()
	cold := w.newReader()
	for _, name := range names {
		_, warmErr := warm.versions(name)
		_, coldErr := cold.versions(name)
		if stockErr := w.stockWalk(name); warmErr != nil || coldErr != nil || stockErr != nil {
			w.t.Fatalf("%s, %s:\nwarm: %v\nnew: %v\nstock: %v", when, name, warmErr, coldErr, stockErr)
		}
	}
}

// healthy also wants no work left, and nothing for audit to find.
func (w *world) healthy(warm reader, names ...string) {
	w.t.Helper()
	w.verifies(warm, "at the end", names...)
	status := w.status()
	if p := status.Pending; status.Err() != nil || p.Writes+len(p.Tasks)+len(p.Claims) > 0 || p.Rotation != nil {
		w.t.Fatalf("status: %v, %+v", status.Err(), p)
	}
	if report := must(audit.Run(w.t.Context(), audit.Options{Channel: w.Public, Root: w.Root, At: w.Now()})); len(report.Findings) > 0 {
		w.t.Fatalf("audit found %+v", report.Findings)
	}
}
