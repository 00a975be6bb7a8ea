package auditfile

import (
	"bufio"
	"bytes"
	"encoding/json/v2"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/text"
)

const (
	version = 1
	// maxLine has room for a package of a million archives.
	maxLine = 256 << 20
)

type header struct {
	Version   int       `json:"tufshard_audit"`
	ChannelID string    `json:"channel_id"`
	Time      time.Time `json:"time"`
	// Repos is how many lines follow, which shows a file that was cut short.
	Repos int `json:"repos"`
}

// Read reads a saved audit. A fault in the file is of kind fault.Input.
func Read(path string) (*Audit, error) {
	a := New("", time.Time{})
	h, err := scan(path, func(repo *Repo, line []byte) error { return a.putLine(repo.Path, line) })
	if err != nil {
		return nil, errors.Join(err, a.Close())
	}
	a.ChannelID, a.Time = h.ChannelID, h.Time
	return a, nil
}

// Versions returns the highest version seen of each role, by repo. The roles
// are root, timestamp, snapshot and targets, and for layout.Top each bin's name.
func Versions(path string) (channelID string, versions map[layout.Repo]map[string]int64, err error) {
	versions = map[layout.Repo]map[string]int64{}
	h, err := scan(path, func(repo *Repo, _ []byte) error {
		versions[repo.Path] = make(map[string]int64, len(repo.Roles))
		for name, role := range repo.Roles {
			versions[repo.Path][name] = role.Version
		}
		return nil
	})
	if err != nil {
		return "", nil, err
	}
	return h.ChannelID, versions, nil
}

func scan(path string, visit func(*Repo, []byte) error) (h header, err error) {
	file, err := os.Open(path)
	if err != nil {
		return h, fault.Input.Errorf("read the saved audit: %w", err)
	}
	defer file.Close()
	lines := bufio.NewScanner(text.NewReader(file))
	lines.Buffer(make([]byte, 64<<10), maxLine)
	seen := map[layout.Repo]bool{}
	for n := 1; lines.Scan(); n++ {
		line := bytes.TrimSpace(lines.Bytes())
		var repo *Repo
		switch {
		case len(line) == 0:
		case h.Version == 0:
			err = h.decode(line)
		default:
			repo, err = decodeRepo(line, seen)
		}
		if err != nil {
			return h, fault.Input.Errorf("%s, line %d: %w", path, n, err)
		}
		if repo != nil {
			if err := visit(repo, line); err != nil {
				return h, err
			}
		}
	}
	switch {
	case lines.Err() != nil:
		return h, fault.Input.Errorf("read %s: %w", path, lines.Err())
	case h.Version == 0:
		return h, fault.Input.Errorf("%s: %w", path, errNotSaved)
	case len(seen) != h.Repos:
		return h, fault.Input.Errorf("%s has %d of its %d repos; it was cut short or edited", path, len(seen), h.Repos)
	}
	return h, nil
}

var errNotSaved = errors.New("this is not a file of 'tufshard audit --save'")

func (h *header) decode(line []byte) error {
	err := json.Unmarshal(line, h)
	if h.Version > version {
		return fmt.Errorf("it is a saved audit of version %d, and this tufshard reads version %d; upgrade tufshard", h.Version, version)
	}
	if err != nil {
		return fmt.Errorf("%w, or it was edited: %w", errNotSaved, err)
	}
	if h.Version != version {
		return errNotSaved
	}
	return nil
}

func decodeRepo(line []byte, seen map[layout.Repo]bool) (*Repo, error) {
	repo := new(Repo)
	if err := json.Unmarshal(line, repo); err != nil {
		return nil, err
	}
	if _, ok := layout.RepoOfAnchor(repo.Path.AnchorTarget()); !ok && repo.Path != layout.Top || seen[repo.Path] {
		return nil, fmt.Errorf("%.100q is no repo, or comes twice", repo.Path)
	}
	if len(repo.Roles) == 0 || len(repo.Keys) == 0 || len(repo.Roots) == 0 {
		return nil, fmt.Errorf("%s lacks its roles, keys or roots", repo.Path)
	}
	seen[repo.Path] = true
	return repo, nil
}

// WriteFile replaces a file with the audit, whole or not at all.
func (a *Audit) WriteFile(path string) error {
	file, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+".*")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	if err := errors.Join(a.write(file), file.Chmod(0o644), file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}

func (a *Audit) write(w io.Writer) error {
	paths := a.Paths()
	line, err := json.Marshal(header{version, a.ChannelID, a.Time, len(paths)})
	out := bufio.NewWriterSize(w, 256<<10)
	for i := 0; err == nil; i++ {
		if _, err = out.Write(append(line, '\n')); err == nil && i == len(paths) {
			return out.Flush()
		} else if err == nil {
			line, err = a.line(paths[i])
		}
	}
	return err
}
