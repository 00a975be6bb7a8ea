// Command conformance speaks the client protocol of theupdateframework/tuf-conformance,
// over the workflow, trusted state and transport that tufshard fetch uses.
package main

import (
	"context"
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/cache"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

type options struct {
	metadataDir, metadataURL, targetDir, targetURL string
	targets                                        []string
}

func main() {
	var o options
	flag.StringVar(&o.metadataDir, "metadata-dir", "", "where to keep trusted metadata")
	flag.StringVar(&o.metadataURL, "metadata-url", "", "where the repository's metadata is")
	flag.StringVar(&o.targetDir, "target-dir", "", "where to put targets")
	flag.StringVar(&o.targetURL, "target-base-url", "", "where the repository's targets are")
	flag.Func("target-name", "a target to download", func(name string) error {
		o.targets = append(o.targets, name)
		return nil
	})
	flag.Parse()
	var err error
	switch flag.Arg(0) {
	case "init":
		err = o.initialise(flag.Arg(1))
	case "refresh", "download":
		err = o.update(context.Background())
	default:
		err = errors.New("usage: conformance OPTION... init ROOT | refresh | download")
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "conformance:", err)
		os.Exit(1)
	}
}

func (o options) shippedRoot() string { return filepath.Join(o.metadataDir, "shipped-root") }

func (o options) initialise(file string) error {
	root, err := os.ReadFile(file)
	if err != nil {
		return err
	}
	return errors.Join(os.WriteFile(o.shippedRoot(), root, 0o644), os.WriteFile(roleFile(o.metadataDir, "root"), root, 0o644))
}

func (o options) update(ctx context.Context) (err error) {
	config, state, err := o.trusted()
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, state.Save()) }()
	network, err := transport.New(transport.Options{})
	if err != nil {
		return err
	}
	site, err := network.Site(o.metadataURL, "")
	if err != nil {
		return err
	}
	files := looseFiles{site, o.metadataDir}
	source := trust.LooseOnly(files.fetch, transport.Missing)
	config.Kept = files.kept
	repo, err := trust.Refresh(ctx, source, config)
	for _, target := range o.targets {
		if err == nil {
			err = o.download(ctx, network, repo, source, target)
		}
	}
	return err
}

func (o options) trusted() (config trust.Config, state *cache.Trusted, err error) {
	if config.Root, err = os.ReadFile(o.shippedRoot()); err != nil {
		return config, nil, err
	}
	if config.Now, err = shiftedNow(); err != nil {
		return config, nil, err
	}
	if state, err = cache.At(filepath.Join(o.metadataDir, "cache")).Trusted("plain", sha256.Sum256(config.Root)); err != nil {
		return config, nil, err
	}
	if err := state.Load(); err != nil {
		return config, nil, err
	}
	record, err := state.Recall(layout.Top)
	config.State = record.Roles
	config.Remember = func(role string, seen trust.Seen) { state.Remember(layout.Top, cache.Pin{}, role, seen) }
	return config, state, err
}

// shiftedNow asks date, because the suite shifts time with faketime, which Go ignores.
func shiftedNow() (time.Time, error) {
	out, err := exec.Command("date", "+%s").Output()
	if err != nil {
		return time.Time{}, fmt.Errorf("run date: %w", err)
	}
	seconds, err := strconv.ParseInt(strings.TrimSpace(string(out)), 10, 64)
	return time.Unix(seconds, 0), err
}
