package cache

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/atomicfile"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/role"
)

const (
	// Grace is how long content stays after trusted metadata last named it.
	Grace = 7 * 24 * time.Hour
	// collectEvery is how often a cache collects its garbage by itself.
	collectEvery = 24 * time.Hour
)

// Usage counts files.
type Usage struct {
	Files int   `json:"files"`
	Bytes int64 `json:"bytes"`
}

func (u *Usage) add(info fs.FileInfo) {
	u.Files++
	u.Bytes += info.Size()
}

// Collect removes the content that no trusted metadata has named for grace, and
// files that killed processes left behind. A file's mtime is when it was last
// found to be named.
func (c Cache) Collect(now time.Time, grace time.Duration) (removed Usage, err error) {
	channels, err := c.channels()
	if err != nil {
		return removed, err
	}
	named := map[string]bool{}
	sweep := func(dir string, collectable func(name string) bool) error {
		return eachFile(dir, func(info fs.FileInfo) {
			file := filepath.Join(dir, info.Name())
			if named[info.Name()] {
				_ = os.Chtimes(file, now, now)
			} else if collectable(info.Name()) && now.Sub(info.ModTime()) >= grace && os.Remove(file) == nil {
				removed.add(info)
			}
		})
	}
	for _, channel := range channels {
		err := channel.eachNamed(c, func(sum [32]byte) { named[hex.EncodeToString(sum[:])] = true })
		if err == nil {
			err = sweep(channel.Copies().httpDir(), func(name string) bool { return strings.HasSuffix(name, atomicfile.Suffix) })
		}
		if err != nil {
			return removed, err
		}
	}
	err = sweep(c.contentDir(), func(string) bool { return true })
	return removed, err
}

// CollectIfDue is Collect, at most once a day, with nobody to tell of a failure.
func (c Cache) CollectIfDue(now time.Time) {
	if c.dir == "" {
		return
	}
	stamp := filepath.Join(c.dir, "collected")
	last, err := os.Stat(stamp)
	if err == nil && now.Sub(last.ModTime()).Abs() < collectEvery {
		return
	}
	if os.WriteFile(stamp, nil, 0o644) == nil && os.Chtimes(stamp, now, now) == nil && last != nil {
		_, _ = c.Collect(now, Grace)
	}
}

// eachNamed visits the hash of every trusted role, and of every sub-repo's targets.
func (c *Trusted) eachNamed(content Cache, visit func([32]byte)) error {
	if err := c.Load(); err != nil {
		return err
	}
	for repo, line := range c.lines {
		record, err := c.decode(line)
		if err != nil {
			return err
		}
		visit(record.Anchor.Sum)
		for _, seen := range record.Roles {
			visit(seen.Sum)
		}
		for _, target := range c.targetsOf(content, repo, record.Roles[metadata.TARGETS].Sum) {
			if sum, err := role.SHA256Of(target); err == nil {
				visit(sum)
			}
		}
	}
	return nil
}

func (c *Trusted) targetsOf(content Cache, repo layout.Repo, sum [32]byte) map[string]*metadata.TargetFiles {
	raw := content.Content(sum)
	if raw == nil {
		roles, err := bundle.Decode(c.Copies().Of(repo).Body, bundle.MaxSize)
		if err != nil || sha256.Sum256(roles.Targets) != sum {
			return nil
		}
		raw = roles.Targets
	}
	targets, err := role.Decode[role.Targets](raw)
	if err != nil {
		return nil
	}
	return targets.Signed.Targets
}

func (c Cache) channels() (channels []*Trusted, err error) {
	entries, err := os.ReadDir(c.channelsDir())
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, unusable(err)
	}
	for _, entry := range entries {
		if entry.IsDir() {
			channels = append(channels, newTrusted(filepath.Join(c.channelsDir(), entry.Name())))
		}
	}
	return channels, nil
}

func eachFile(dir string, visit func(fs.FileInfo)) error {
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return unusable(err)
	}
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && info.Mode().IsRegular() {
			visit(info)
		}
	}
	return nil
}
