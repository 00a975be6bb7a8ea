package client

import (
	"encoding/json/v2"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/atomicfile"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// WriteChannels writes SUBDIR/repodata.json and noarch/repodata.json: a local
// channel from which conda or pixi can solve, and whose base_url leads to the
// archives. One channel goes into dir itself, several into a folder each. It
// returns those folders, in the order of Channels. It replaces what an earlier call
// wrote there, and tells Options.Notify of the packages that are lost by that.
func (r *Result) WriteChannels(dir string) ([]string, error) {
	folders := r.folders(dir)
	var written []*atomicfile.File // none gets its name until all are whole
	var losses []string
	for i, folder := range folders {
		for _, subdir := range withNoarch(r.Subdir) {
			if err := checkNotShadowed(folder, subdir); err != nil {
				return nil, err
			}
			name := filepath.Join(folder, layout.Repodata(subdir))
			if lost := r.lostFrom(name, i, subdir); len(lost) > 0 {
				losses = append(losses, fmt.Sprintf("%s no longer has what an earlier fetch put there: %s; to keep packages, name them all in one fetch", name, text.Few(lost)))
			}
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
	for _, loss := range losses {
		r.views[0].Notify("%s", loss)
	}
	return folders, nil
}

// lostFrom returns the packages that a repodata.json has now, and that the result lacks there.
func (r *Result) lostFrom(name string, channel int, subdir string) []string {
	file, err := os.Open(name)
	if err != nil {
		return nil
	}
	defer file.Close()
	type section map[string]struct {
		Name string `json:"name"`
	}
	var earlier struct {
		TarBz2 section            `json:"packages"`
		Conda  section            `json:"packages.conda"`
		V3     map[string]section `json:"v3"`
	}
	_ = json.UnmarshalRead(file, &earlier) // of a damaged file, what can be read
	lost := map[string]bool{}
	for _, records := range append(slices.Collect(maps.Values(earlier.V3)), earlier.TarBz2, earlier.Conda) {
		for _, record := range records {
			if !slices.ContainsFunc(r.shardsOf(r.Channels[channel], record.Name), func(s Shard) bool { return s.Subdir == subdir }) {
				lost[record.Name] = true
			}
		}
	}
	return slices.Sorted(maps.Keys(lost))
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
				if p.Channel == r.Channels[channel] && s.Subdir == subdir && !yield(r.forSolver(p, s)) {
					return
				}
			}
		}
	})
}
