// Package bench measures tufshard beside the tools that it replaces. Every
// figure is from a whole process, and every target is a ratio within one run
// or a limit on memory. `make bench` runs it.
//
// To add a section, write a func(*run) error and list it in sections. It gets
// channels from run.published and run.big, measures with run.compare and
// run.tufshard, and states its results with run.target.
package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tufshard/tufshard/internal/dev/bench/link"
	"github.com/tufshard/tufshard/internal/server/static/statictest"
)

type section struct {
	name  string
	run   func(*run) error
	optIn bool
}

// The order matters: sections share one large channel, and "maintain" rotates
// its keys, which would lengthen every later fetch.
var sections = []section{
	{name: "publish", run: publishSection},
	{name: "fetch", run: fetchSection},
	{name: "aged", run: agedSection},
	{name: "query", run: querySection},
	{name: "conda", run: condaSection},
	{name: "release", run: releaseSection},
	{name: "pages", run: pagesSection},
	{name: "maintain", run: maintainSection},
	{name: "service", run: serviceSection},
	{name: "archives", run: archivesSection},
	{name: "bucket", run: bucketSection},
	{name: "scale", run: scaleSection, optIn: true},
}

// Sections lists the sections that run by default, and all of them.
func Sections() (usual, all []string) {
	for _, s := range sections {
		if all = append(all, s.name); !s.optIn {
			usual = append(usual, s.name)
		}
	}
	return usual, all
}

// Options are the benchmark's flags, which cmd/bench explains.
type Options struct {
	Sections                                            []string
	Bin, Python, Nginx, Conda, Wheel, Real, Work, Chart string
	Keep                                                bool
	Seed                                                uint64
	Names, Records, Bins, Archives                      int
	ScaleNames, ScaleBins, ScaleRecords                 int
	ServiceTime                                         time.Duration
	Runs, SlowRuns                                      int
}

// run is one run of the benchmark.
type run struct {
	Options
	ctx               context.Context
	out, progress     io.Writer
	scratch           string
	certFile, keyFile string
	// big is the channel of Names names and Records records, published on first use.
	big     func() (*channel, error)
	targets []target
	failed  bool
}

// Run writes a Markdown report to out. A missed target is no error; a side
// that failed is.
func Run(ctx context.Context, options Options, out, progress io.Writer) error {
	r := &run{Options: options, ctx: ctx, out: out, progress: progress}
	r.big = sync.OnceValues(func() (*channel, error) { return r.published(r.bigInput(), r.Bins) })
	if err := r.setUp(); err != nil {
		return err
	}
	defer r.cleanUp()
	r.printf("# Benchmark\n\n%s/%s, %d cores, %s. %d names, %d records, seed %d, real records: %t.\n",
		runtime.GOOS, runtime.GOARCH, runtime.NumCPU(), runtime.Version(), r.Names, r.Records, r.Seed, r.Real != "")
	r.printf("Medians of %d interleaved runs, or of %d for the slow cases.\n", r.Runs, r.SlowRuns)
	for _, s := range sections {
		if slices.Contains(r.Sections, s.name) && ctx.Err() == nil {
			began := time.Now()
			if err := s.run(r); err != nil {
				r.target("the "+s.name+" section", failure(err), 0)
			}
			r.notef("%s took %s", s.name, time.Since(began).Round(time.Second))
		}
	}
	r.printTargets()
	if r.failed {
		return errors.New("some sides failed")
	}
	return ctx.Err()
}

func (r *run) setUp() (err error) {
	_, all := Sections()
	for _, name := range r.Sections {
		if !slices.Contains(all, name) {
			return fmt.Errorf("no section %q; there are %s", name, strings.Join(all, ", "))
		}
	}
	if min(r.Runs, r.SlowRuns, r.Archives, r.ScaleRecords) < 1 || min(r.Names, r.ScaleNames) < smallNames || r.Records < r.Names {
		return fmt.Errorf("counts must be positive, with at least %d names and a record for each", smallNames)
	}
	if r.Work, err = filepath.Abs(r.Work); err != nil {
		return err
	}
	if err := os.MkdirAll(r.Work, 0o755); err != nil {
		return err
	}
	if r.scratch, err = os.MkdirTemp(r.Work, "run-"); err != nil {
		return err
	}
	r.certFile, r.keyFile, err = statictest.Certificate(r.scratch, net.ParseIP(link.Host))
	return errors.Join(err, os.WriteFile(r.peersFile(), peers, 0o644))
}

// cleanUp comes last, because deleting many files slows the disk for a while.
func (r *run) cleanUp() {
	if r.Keep {
		r.notef("kept %s", r.scratch)
	} else if err := removeTree(r.scratch); err != nil {
		r.notef("%v", err)
	}
}

// newDir returns an empty folder that lasts until the run ends.
func (r *run) newDir(name string) (string, error) { return os.MkdirTemp(r.scratch, name+"-") }

func (r *run) peersFile() string { return filepath.Join(r.scratch, "bench_peers.py") }

func (r *run) printf(format string, args ...any) { _, _ = fmt.Fprintf(r.out, format, args...) }

func (r *run) notef(format string, args ...any) {
	_, _ = fmt.Fprintf(r.progress, "bench: "+format+"\n", args...)
}
