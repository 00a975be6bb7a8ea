// Command bench runs the benchmark. `make bench BENCHFLAGS=-h` lists its flags.
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/tufshard/tufshard/internal/dev/bench"
)

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run() error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	var o bench.Options
	if data := os.Getenv("TUFSHARD_TEST_DATA"); data != "" {
		o.Real = filepath.Join(data, "conda-forge")
	}
	usual, all := bench.Sections()
	sections := flag.String("sections", strings.Join(usual, ","), "which to run, of "+strings.Join(all, ","))
	flag.StringVar(&o.Bin, "bin", filepath.Dir(self), "the folder with tufshard and the benchmark's other programs")
	flag.StringVar(&o.Python, "python", os.Getenv("TUFSHARD_TEST_PYTHON"), "a Python with py-rattler and conda-index")
	flag.StringVar(&o.Nginx, "nginx", os.Getenv("TUFSHARD_TEST_NGINX"), "the nginx that serves the channels")
	flag.StringVar(&o.Conda, "conda", os.Getenv("TUFSHARD_TEST_CONDA"), "an environment with conda")
	flag.StringVar(&o.Wheel, "wheel", "", "the wheel of tufshard, with the conda plugin")
	flag.StringVar(&o.Real, "real", o.Real, "a channel folder with conda-forge's records, to mix in")
	flag.StringVar(&o.Work, "work", filepath.Join(filepath.Dir(self), "bench-work"), "where to work; generated inputs stay there")
	flag.StringVar(&o.Chart, "chart", filepath.Join(filepath.Dir(self), "fetch.svg"), "where to draw the chart")
	flag.BoolVar(&o.Keep, "keep", false, "keep the published channels and caches too")
	flag.Uint64Var(&o.Seed, "seed", 1, "the generator's seed")
	flag.IntVar(&o.Names, "names", 30_000, "names in the large channel")
	flag.IntVar(&o.Records, "records", 1_000_000, "records in the large channel")
	flag.IntVar(&o.Bins, "bins", 0, "bins of the large channel, if not the default of init")
	flag.IntVar(&o.Archives, "archives", 2000, "archives to index")
	flag.IntVar(&o.ScaleNames, "scale-names", 300_000, "names in the scale section")
	flag.IntVar(&o.ScaleBins, "scale-bins", 32_768, "bins in the scale section")
	flag.IntVar(&o.ScaleRecords, "scale-records", 5, "records per name in the scale section")
	flag.IntVar(&o.Runs, "runs", 5, "runs of each quick case")
	flag.IntVar(&o.SlowRuns, "slow-runs", 1, "runs of each case that goes over the whole channel")
	flag.DurationVar(&o.ServiceTime, "service-time", time.Minute, "how long the service gets 60 releases a second; each higher rate gets a quarter of it")
	flag.Parse()
	if flag.NArg() > 0 {
		return fmt.Errorf("unexpected argument %q; see -h", flag.Arg(0))
	}
	o.Sections = strings.Split(*sections, ",")

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	return bench.Run(ctx, o, os.Stdout, os.Stderr)
}
