// Package mirror makes and updates a verified copy of a channel, with no keys.
//
// Begin at Run. The copy itself is the mirror's memory: each run verifies what
// it holds, asks upstream only for what has changed or is due, and refuses
// anything older than what it holds.
//
// run.attempt has the steps in their order. stored.go reads the copy, change.go
// plans one repo's files, and destination.go is the way to the store.
package mirror

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/state/store"
)

const maxAttempts = 3

var (
	errOvertaken = errors.New("another run is updating the same copy; let it finish, and run this again")
	errMoved     = fault.Unavailable.Errorf("the channel's top-level repo keeps changing while it is copied; run this again")
)

// Options say what to copy, and where.
type Options struct {
	Channel channel.Options
	Dest    store.Store
	// Archives also copies the packages' archives.
	Archives bool
	// Full asks upstream about every package, and reads every file of the copy again.
	Full bool
	// Keep is how long a superseded file stays.
	Keep time.Duration
	// Progress, if set, is told how many packages are done.
	Progress func(done, total int)
}

// Report says what a run did.
type Report struct {
	// Packages counts the channel's names, and Fetched those that upstream was asked about.
	Packages int `json:"packages"`
	Fetched  int `json:"fetched"`
	// Written and Deleted count files.
	Written int `json:"written"`
	Deleted int `json:"deleted"`
	// Expires is when the first role of the copy expires.
	Expires time.Time `json:"expires"`
}

// run is one attempt, under one view of the top-level repo.
type run struct {
	Options
	channel *channel.Channel
	dest    *destination
	last    bool

	view    *channel.View
	catalog *channel.Catalog
	indexes map[string]indexChange
	names   []string
	// everything and dueWithin say which packages to ask about though no index shows a change.
	everything bool
	dueWithin  time.Duration
	// downloads bounds the archives on their way, and claims gives the hash of the first record to name each.
	downloads chan struct{}
	claims    sync.Map

	mu     sync.Mutex
	report *Report
	// failures are of packages that need not hold back the rest of the channel.
	failures []error
}

// Run brings the copy up to date. Whenever it stops, the copy is consistent, and
// the next run continues.
func Run(ctx context.Context, options Options) (report Report, err error) {
	channel, err := channel.Open(options.Channel)
	if err != nil {
		return report, err
	}
	defer func() { err = errors.Join(err, channel.Close()) }()
	for attempt := 1; ; attempt++ {
		r := &run{Options: options, channel: channel, report: &report, last: attempt == maxAttempts, downloads: make(chan struct{}, maxDownloads)}
		err := r.attempt(ctx)
		if r.last || !errors.Is(err, errOvertaken) && !errors.Is(err, errMoved) {
			return report, errors.Join(err, summarize(r.failures))
		}
	}
}

func (r *run) attempt(ctx context.Context) (err error) {
	if r.dest, err = openDestination(ctx, r.channel, r.Options); err != nil {
		return err
	}
	defer r.dest.checked.save()
	defer func() { r.report.Written += len(r.dest.written) }()
	// What the copy holds is read first, so that a parallel run's work cannot look like a rollback.
	storedTop, err := r.readStored(ctx, layout.Top, nil)
	if err != nil {
		return err
	}
	if r.view, err = r.channel.Refresh(ctx, channel.Plan{Revalidate: true}); err != nil {
		return err
	}
	top, err := r.planTop(ctx, storedTop)
	if err != nil {
		return err
	}
	catalog, err := r.planCatalog(ctx)
	if err != nil {
		return err
	}
	// New keys at either place mean a rotation, which no index shows.
	r.everything = r.Full || top.hasNewRoot() || catalog.hasNewRoot()
	if err := r.claimDestination(ctx); err != nil {
		return err
	}
	if err := r.copyPackages(ctx); err != nil {
		return err
	}
	if err := r.publish(ctx, top, catalog); err != nil {
		return err
	}
	return r.collect(ctx)
}

// publish writes what names the packages: the top level, the catalog, the indexes.
func (r *run) publish(ctx context.Context, top, catalog *change) error {
	if err := r.delete(ctx, catalog.obsolete); err != nil {
		return err
	}
	phases := slices.Concat([][]store.File{slices.Concat(top.content, catalog.content), slices.Concat(top.roles, catalog.roles)},
		top.switchOver(), catalog.switchOver())
	if err := r.dest.write(ctx, phases, top.path, catalog.path); err != nil {
		return err
	}
	for _, subdir := range r.view.Description.Subdirs {
		if err := r.writeIndexes(ctx, subdir); err != nil {
			return err
		}
	}
	return r.writeNotices(ctx)
}

// summarize keeps every failure's kind, and the text of the first few.
func summarize(failures []error) error {
	const shown = 10
	if len(failures) <= shown {
		return errors.Join(failures...)
	}
	rest := fmt.Errorf("and %d more", len(failures)-shown)
	if kind := fault.KindOf(errors.Join(failures[shown:]...)); kind != fault.Other {
		rest = kind.Wrap(rest)
	}
	return errors.Join(errors.Join(failures[:shown]...), rest)
}
