package bench

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/tufshard/tufshard/internal/dev/bench/synth"
	"github.com/tufshard/tufshard/internal/dev/bench/usage"
	"github.com/tufshard/tufshard/internal/dev/load"
)

const (
	// pageViews is how many requests make one run, since a single one is too quick to time.
	pageViews = 100
	// pageFiles is how many files the package has, in both channels.
	pageFiles = 100
)

// pagesSection gives both channels the same package, and times its page.
func pagesSection(r *run) (err error) {
	large, err := r.big()
	if err != nil {
		return err
	}
	small, err := r.published(synth.Config{Seed: r.Seed, Names: smallNames, Records: r.Records * smallNames / r.Names}, 0)
	if err != nil {
		return err
	}
	input, err := r.newDir("page")
	if err != nil {
		return err
	}
	var records []synth.Record
	for i := range pageFiles {
		record := small.config.Release(released, i)
		record.Name = "shown"
		records = append(records, record)
	}
	if err := synth.WriteRecords(input, records...); err != nil {
		return err
	}
	var pages, afterRelease, searches []side
	for _, c := range []*channel{large, small} {
		server := &load.Process{Program: r.program("tufshard"), Repo: c.dir, Log: r.progress, Flags: []string{"--uploads=false"}}
		if _, err := r.tufshard("publish", "--repo", c.dir, input); err != nil {
			return err
		}
		if err := server.Start(r.ctx); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, server.Stop()) }()
		name, page := fmt.Sprintf("%d names", c.config.Names), server.URL+"/?package=shown"
		pages = append(pages, side{name, func(int) (sample, error) { return view(page, pageViews) }})
		searches = append(searches, side{name, func(int) (sample, error) { return view(server.URL+"/?q=a", pageViews) }})
		afterRelease = append(afterRelease, side{name, func(int) (sample, error) {
			// This signs the top-level repo anew, so the server must verify it and its bins again.
			if _, err := r.newName(c); err != nil {
				return sample{}, err
			}
			return view(page, 1)
		}})
	}
	results := r.compare("a package's page", r.Runs, pages...)
	r.target("a package's page: time ÷ that on "+results[1].name, results[0].wall().over(results[1].wall()), 1.5)
	results = r.compare("the first page after a new name", r.Runs, afterRelease...)
	r.target("the first page after a new name: time ÷ that on "+results[1].name, results[0].wall().over(results[1].wall()), noTarget)
	r.compare("a search for one letter", r.Runs, searches...)
	return nil
}

func (r *run) newName(c *channel) (sample, error) {
	record := c.config.Release(released, 0)
	record.Name = fmt.Sprint("new", c.releases)
	c.releases++
	dir, err := r.newDir("release")
	if err == nil {
		err = synth.WriteRecords(dir, record)
	}
	if err != nil {
		return sample{}, err
	}
	return r.tufshard("publish", "--repo", c.dir, dir)
}

// view gives the mean time of some requests, one after another.
func view(url string, times int) (sample, error) {
	began := time.Now()
	for range times {
		response, err := http.Get(url)
		if err != nil {
			return sample{}, err
		}
		_, err = io.Copy(io.Discard, response.Body)
		if err = errors.Join(err, response.Body.Close()); err != nil || response.StatusCode != http.StatusOK {
			return sample{}, errors.Join(fmt.Errorf("%s: %s", url, response.Status), err)
		}
	}
	return sample{Usage: usage.Usage{Wall: time.Since(began) / time.Duration(times)}}, nil
}
