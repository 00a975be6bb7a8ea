package bench

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/dev/bench/synth"
)

const (
	smallNames = 300
	// released is the generated name that gets new builds.
	released = 150
)

func releaseSection(r *run) error {
	large, err := r.big()
	if err != nil {
		return err
	}
	small, err := r.published(synth.Config{Seed: r.Seed, Names: smallNames, Records: r.Records * smallNames / r.Names}, 0)
	if err != nil {
		return err
	}
	var sides []side
	for _, c := range []*channel{large, small} {
		sides = append(sides, side{fmt.Sprintf("%d names", c.config.Names), func(int) (sample, error) { return r.release(c, released) }})
	}
	results := r.compare("one new build", r.Runs, sides...)
	r.target("one new build: time ÷ that on "+results[1].name, results[0].wall().over(results[1].wall()), 3)
	r.target("one new build: time until its sub-repo is visible ÷ until the index is", r.visibility(large), 1)
	return r.releaseWithRepodata(large)
}

// releaseWithRepodata has the default settings. The time goes with the size of the subdir, so it tries both.
func (r *run) releaseWithRepodata(c *channel) (err error) {
	set := func(on bool) error {
		if err := setRepodataJSON(c, on); err != nil {
			return err
		}
		_, err := r.release(c, released) // which writes or deletes the files of every subdir
		return err
	}
	defer func() { err = errors.Join(err, set(false)) }()
	if err := set(true); err != nil {
		return err
	}
	sides := []side{{"Python's json.load", func(int) (sample, error) { return r.python("json_load", c.input) }}}
	for _, subdir := range []string{synth.Noarch, synth.Linux} {
		name := released
		for c.config.Release(name, 0).Subdir != subdir {
			name++
		}
		sides = append(sides, side{"in " + subdir, func(int) (sample, error) { return r.release(c, name) }})
	}
	results := r.compare("one new build, with repodata.json", r.Runs, sides...)
	for _, res := range results[1:] {
		r.target("one new build "+res.name+", with repodata.json: time ÷ json.load", res.wall().over(results[0].wall()), 0.15)
	}
	return nil
}

// visibility watches a release from outside, in a run that is not timed. Both
// times count from the publisher's first change to the tree.
func (r *run) visibility(c *channel) figure {
	record := c.config.Release(released, 0)
	repo := layout.Package(record.Name)
	var watches []*watch
	// The index is looked at first, so that a tie cannot favour the sub-repo.
	for _, path := range []string{layout.Index(record.Subdir), repo.Timestamp(), repo.Bundle(), "."} {
		w := &watch{file: filepath.Join(c.public(), path)}
		var err error
		if w.before, err = os.Stat(w.file); err != nil {
			return failure(err)
		}
		watches = append(watches, w)
	}
	done := make(chan error, 1)
	go func() { _, err := r.release(c, released); done <- err }()
	for ended := false; !ended; time.Sleep(50 * time.Microsecond) {
		ended = len(done) > 0
		for _, w := range watches {
			w.poll()
		}
	}
	err := <-done
	for _, w := range watches {
		if w.changed.IsZero() {
			err = cmp.Or(err, errors.New(w.file+" did not change"))
		}
	}
	index, start := watches[0].changed, watches[3].changed
	subRepo := max(watches[1].changed.Sub(start), watches[2].changed.Sub(start))
	if !index.After(start) {
		err = cmp.Or(err, errors.New("the release was too quick to watch"))
	}
	return figure{value: subRepo.Seconds(), err: err}.over(figure{value: index.Sub(start).Seconds()})
}

// watch notes when a file first changes.
type watch struct {
	file    string
	before  os.FileInfo
	changed time.Time
}

func (w *watch) poll() {
	now, err := os.Stat(w.file)
	if err == nil && w.changed.IsZero() && (!os.SameFile(now, w.before) || !now.ModTime().Equal(w.before.ModTime())) {
		w.changed = time.Now()
	}
}
