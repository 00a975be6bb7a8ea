package bench

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"github.com/tufshard/tufshard/internal/dev/bench/link"
	"github.com/tufshard/tufshard/internal/dev/bench/synth"
	"github.com/tufshard/tufshard/internal/publish"
)

// input returns a generated folder, which later runs reuse.
func (r *run) input(kind string, config synth.Config, write func(dir string) error) (string, error) {
	// A sample of the output is in the name, so that a changed generator starts afresh.
	sum := sha256.Sum256(fmt.Append(nil, config, config.Release(99, 0)))
	dir := filepath.Join(r.Work, fmt.Sprintf("%s-%d-%d-%x", kind, config.Names, config.Records, sum[:4]))
	if _, err := os.Stat(dir); err == nil {
		return dir, nil
	}
	r.notef("generating %s", dir)
	partial, err := r.newDir(kind)
	if err == nil {
		err = write(partial)
	}
	if err != nil {
		return "", err
	}
	return dir, os.Rename(partial, dir)
}

func (r *run) bigInput() synth.Config {
	return synth.Config{Seed: r.Seed, Names: r.Names, Records: r.Records, Real: r.Real}
}

// channel is a repo that tufshard has published to.
type channel struct {
	dir      string
	input    string
	config   synth.Config
	first    sample // its first publish
	bins     int
	releases int
}

func (c *channel) public() string { return filepath.Join(c.dir, "public") }

func (c *channel) root() string { return filepath.Join(c.dir, "root.json") }

func (c *channel) firstPublish() result {
	return result{name: "first publish", samples: []sample{c.first}}
}

// newRepo runs init. No bins means the default number.
func (r *run) newRepo(bins int, flags ...string) (string, error) {
	parent, err := r.newDir("repo")
	if err != nil {
		return "", err
	}
	dir := filepath.Join(parent, "repo")
	if bins > 0 {
		flags = append(flags, "--bins", strconv.Itoa(bins))
	}
	_, err = r.tufshard(append([]string{"init", dir, "--no-passphrase"}, flags...)...)
	return dir, err
}

func (r *run) published(config synth.Config, bins int) (*channel, error) {
	input, err := r.input("channel", config, config.WriteChannel)
	if err != nil {
		return nil, err
	}
	c, err := r.publishedFrom(input, bins)
	if err == nil {
		c.config = config
	}
	return c, err
}

// publishedFrom returns a new channel without repodata.json, so that no client can fall back to it.
func (r *run) publishedFrom(input string, bins int) (c *channel, err error) {
	c = &channel{input: input, bins: cmp.Or(bins, publish.DefaultBins)}
	if c.dir, err = r.newRepo(bins, "--no-repodata-json"); err != nil {
		return nil, err
	}
	r.notef("publishing %s", input)
	c.first, err = r.tufshard("publish", "--repo", c.dir, c.input)
	return c, err
}

// release publishes a new build of each of these generated names, in one command.
func (r *run) release(c *channel, names ...int) (sample, error) {
	var records []synth.Record
	for _, i := range names {
		records = append(records, c.config.Release(i, c.releases))
	}
	c.releases++
	dir, err := r.newDir("release")
	if err == nil {
		err = synth.WriteRecords(dir, records...)
	}
	if err != nil {
		return sample{}, err
	}
	return r.tufshard("publish", "--repo", c.dir, dir)
}

// releaseUnrelated publishes to 100 names that no real record depends on, in both subdirs.
func (r *run) releaseUnrelated(s served) error {
	var names []int
	for i := range 100 {
		names = append(names, smallNames-100+i)
	}
	_, err := r.release(s.channel, names...)
	return err
}

// served is a channel behind a link.
type served struct {
	*channel
	*link.Server
	url string
}

func (r *run) serve(c *channel, err error) (served, error) {
	if err != nil {
		return served{}, err
	}
	work, err := r.newDir("nginx")
	if err != nil {
		return served{}, err
	}
	server, err := link.Serve(link.Options{Nginx: r.Nginx, Work: work, Folder: c.public(), CertFile: r.certFile, KeyFile: r.keyFile})
	return served{c, server, link.URL}, err
}

// consumer returns a command line that reads the channel through a cache.
func (s served) consumer(command, cache string, args ...string) []string {
	return append([]string{command, "--channel", s.url, "--root", s.root(), "--cache", cache, "--subdir", synth.Linux}, args...)
}

// counting runs a client at the far end of the link, and adds the traffic to its sample.
func (s served) counting(client func() (sample, error)) (got sample, err error) {
	err = s.AsClient(func() (err error) {
		got, err = client()
		return err
	})
	var logErr error
	got.traffic, logErr = s.Take()
	return got, cmp.Or(err, logErr)
}
