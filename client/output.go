package client

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/atomicfile"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// WriteChannels writes SUBDIR/repodata.json and noarch/repodata.json: a local
// channel from which conda or pixi can solve, and whose base_url leads to the
// archives. One channel goes into dir itself, several into a folder each. It
// returns those folders, in the order of Channels.
func (r *Result) WriteChannels(dir string) ([]string, error) {
	folders := r.folders(dir)
	var written []*atomicfile.File // none gets its name until all are whole
	for i, folder := range folders {
		for _, subdir := range withNoarch(r.Subdir) {
			if err := checkNotShadowed(folder, subdir); err != nil {
				return nil, err
			}
			name := filepath.Join(folder, layout.Repodata(subdir))
			file, err := createWithFolder(name)
			if err == nil {
				defer file.Discard()
				written, err = append(written, file), errors.Join(r.writeRepodata(file, i, subdir), file.Finish())
			}
			if err != nil {
				return nil, fmt.Errorf("write %s: %w", name, err)
			}
		}
	}
	for _, file := range written {
		if err := file.Commit(); err != nil {
			return nil, err
		}
	}
	return folders, nil
}

// checkNotShadowed refuses a folder with files that a solver would read in place of ours.
func checkNotShadowed(folder, subdir string) error {
	for _, file := range []string{layout.Index(subdir), layout.Compressed(layout.Repodata(subdir)), layout.Repodata(subdir) + ".bz2"} {
		if _, err := os.Stat(filepath.Join(folder, file)); err == nil {
			return fault.Input.Errorf("%s already holds a channel, whose %s a solver would prefer; choose another folder", folder, file)
		}
	}
	return nil
}

// folders names each channel after the end of its URL.
func (r *Result) folders(dir string) []string {
	if len(r.Channels) == 1 {
		return []string{dir}
	}
	var folders []string
	for i, channel := range r.Channels {
		name := strings.ToLower(path.Base(channel))
		if layout.CheckName(name) != nil || !filepath.IsLocal(name) {
			name = "channel"
		}
		for slices.Contains(folders, filepath.Join(dir, name)) {
			name = fmt.Sprintf("%s-%d", name, i+1)
		}
		folders = append(folders, filepath.Join(dir, name))
	}
	return folders
}

func createWithFolder(name string) (*atomicfile.File, error) {
	if err := os.MkdirAll(filepath.Dir(name), 0o777); err != nil {
		return nil, err
	}
	return atomicfile.Create(name, atomicfile.Options{})
}

func (r *Result) writeRepodata(w io.Writer, channel int, subdir string) error {
	info := shard.Info{Subdir: subdir, BaseURL: r.views[channel].ArchiveBase(subdir)}
	return shard.WriteRepodata(w, info, func(yield func(shard.Shard, error) bool) {
		for _, p := range r.Packages {
			for _, s := range p.Shards {
				if p.Channel == r.Channels[channel] && s.Subdir == subdir && !yield(r.withOwnRemovals(p, s)) {
					return
				}
			}
		}
	})
}
