package bench

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/dev/bench/synth"
)

const archivesPerName = 10

// archivesSection has every side write shards, repodata.json and its .zst. Only
// tufshard also signs, and puts the archives into a tree of its own.
func archivesSection(r *run) error {
	config := synth.Config{Seed: r.Seed, Names: max(r.Archives/archivesPerName, 1), Records: r.Archives}
	input, err := r.input("archives", config, config.WriteArchives)
	if err != nil {
		return err
	}
	inPlace := func(peer string) func(int) (sample, error) {
		return func(int) (sample, error) {
			dir, err := r.linkedCopy(input)
			if err != nil {
				return sample{}, err
			}
			got, err := r.python(peer, dir)
			return r.indexed(dir, got, err)
		}
	}
	results := r.compare(fmt.Sprintf("%d archives of %d names", config.Records, config.Names), min(r.Runs, 3*r.SlowRuns),
		side{"tufshard, signed", func(int) (sample, error) {
			repo, err := r.newRepo(0)
			if err != nil {
				return sample{}, err
			}
			got, err := r.tufshard("publish", "--repo", repo, input)
			return r.indexed(filepath.Join(repo, "public"), got, err)
		}},
		side{"conda-index", inPlace("conda_index")},
		side{"py-rattler's indexer", inPlace("rattler_index")})
	r.target(fmt.Sprintf("%d archives: time ÷ conda-index", r.Archives), results[0].wall().over(results[1].wall()), 0.5)
	r.target("the same: time ÷ py-rattler's indexer", results[0].wall().over(results[2].wall()), 1)
	return nil
}

// indexed fails a side that skipped an archive or wrote no shards.
func (r *run) indexed(dir string, got sample, err error) (sample, error) {
	if err == nil {
		_, err = os.Stat(filepath.Join(dir, layout.Index(layout.Noarch)))
	}
	if err == nil {
		got.records, err = countRecords(dir)
	}
	if err == nil && got.records != int64(r.Archives) {
		err = fmt.Errorf("it indexed %d of %d archives", got.records, r.Archives)
	}
	return got, err
}

func (r *run) linkedCopy(source string) (string, error) {
	dir, err := r.newDir("archives")
	if err != nil {
		return "", err
	}
	return dir, fs.WalkDir(os.DirFS(source), ".", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir():
			return os.MkdirAll(filepath.Join(dir, path), 0o755)
		}
		return os.Link(filepath.Join(source, path), filepath.Join(dir, path))
	})
}
