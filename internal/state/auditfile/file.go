package auditfile

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json/v2"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/tufshard/tufshard/internal/base/atomicfile"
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
	file, err := os.Open(path)
	if err != nil {
		return nil, fault.Input.Errorf("read the saved audit: %w", err)
	}
	defer file.Close()
	a := New("", time.Time{})
	if err := a.read(path, file); err != nil {
		return nil, errors.Join(err, a.Close())
	}
	return a, nil
}

func (a *Audit) read(path string, file io.Reader) (err error) {
	var h header
	lines := bufio.NewScanner(text.NewReader(file))
	lines.Buffer(make([]byte, 64<<10), maxLine)
	for n := 1; lines.Scan(); n++ {
		line := bytes.TrimSpace(lines.Bytes())
		var repo layout.Repo
		switch {
		case len(line) == 0:
		case h.Version == 0:
			err = h.decode(line)
		default:
			repo, err = a.checkLine(line)
		}
		if err != nil {
			return fault.Input.Errorf("%s, line %d: %w", path, n, err)
		}
		if repo != "" {
			if err := a.putLine(repo, line); err != nil {
				return err
			}
		}
	}
	switch {
	case lines.Err() != nil:
		return fault.Input.Errorf("read %s: %w", path, lines.Err())
	case h.Version == 0:
		return fault.Input.Errorf("%s: %w", path, errNotSaved)
	case len(a.spans) != h.Repos:
		return fault.Input.Errorf("%s has %d of its %d repos; it was cut short or edited", path, len(a.spans), h.Repos)
	}
	a.ChannelID, a.Time = h.ChannelID, h.Time
	return nil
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

// checkLine returns the repo that a line is about.
func (a *Audit) checkLine(line []byte) (layout.Repo, error) {
	var repo Repo
	if err := json.Unmarshal(line, &repo); err != nil {
		return "", err
	}
	_, twice := a.spans[repo.Path]
	if _, ok := layout.RepoOfAnchor(repo.Path.AnchorTarget()); !ok && repo.Path != layout.Top || twice {
		return "", fmt.Errorf("%.100q is no repo, or comes twice", repo.Path)
	}
	if len(repo.Roles) == 0 || len(repo.Keys) == 0 || len(repo.Roots) == 0 {
		return "", fmt.Errorf("%s lacks its roles, keys or roots", repo.Path)
	}
	return repo.Path, nil
}

// WriteFile replaces a file with the audit, whole or not at all.
func (a *Audit) WriteFile(path string) error {
	return atomicfile.Write(path, atomicfile.Options{Mode: 0o644, Durable: true}, a.write)
}

func (a *Audit) write(w io.Writer) error {
	paths := a.Paths()
	out := bufio.NewWriterSize(w, 256<<10) // keeps its first error for Flush
	line, err := json.Marshal(header{version, a.ChannelID, a.Time, len(paths)})
	_, _ = out.Write(append(line, '\n'))
	for i := 0; err == nil && i < len(paths); i++ {
		line, err = a.line(paths[i])
		_, _ = out.Write(append(line, '\n'))
	}
	return cmp.Or(err, out.Flush())
}
