// Package audit checks a whole published channel, with no secret and no cache.
//
// Begin at Run. A pass reads in the reverse of the publisher's order: the
// unsigned indexes, the catalog, the top-level repo, the packages. So even while
// the channel is being published to, a file can only be behind those read after
// it, and "behind" is then proved from earlier signed versions, never assumed.
// Whatever a publisher at work might still explain gets another pass.
//
// This package reads the tree and judges it. Below it, finding has what can be found
// and the report, keycheck judges keys, tally holds repodata.json to the shards, compare
// sets two audits side by side, and render puts a report into words or a web page.
package audit

import (
	"cmp"
	"context"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/internal/consumer/audit/keycheck"
	"github.com/tufshard/tufshard/internal/consumer/audit/tally"
	"github.com/tufshard/tufshard/internal/reader/cache"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/state/auditfile"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

const (
	defaultPause = 300 * time.Millisecond
	maxPasses    = 5
	// maxWorkers limits the packages whose files are in memory at once.
	maxWorkers = 64
)

// Options say what to audit. Only Channel and Root are needed.
type Options struct {
	// Channel is a URL or a folder, and Token its bearer token.
	Channel, Token string
	// Root is the content of root.json.
	Root []byte
	// At is when nothing may have expired. The default is now.
	At time.Time
	// Packages, if any, are the only ones to check.
	Packages []string
	// Archives downloads and checks every archive as well.
	Archives bool
	// Since names a saved audit to compare with, and Save where to save this one.
	// They may be the same file.
	Since, Save string
	// Transport replaces the default one.
	Transport *transport.Client
	// Pause is the wait before the second pass. It doubles for each later one.
	Pause time.Duration
	// Progress, if set, is told how many packages of a pass are done.
	Progress func(done, total int)
}

// auditor is the state of one Run.
type auditor struct {
	Options
	site      *transport.Site
	root      *role.Role[role.Root]
	channelID string
	workers   int
	// decoders bounds the shards that are in memory decoded.
	decoders chan struct{}
	// failures counts the requests in a row that went unanswered.
	failures atomic.Int64

	top      *topRepo
	catalog  *catalog
	packages map[layout.Repo]*packageRepo
	// clashing holds the packages that list a file like another's.
	clashing map[string]bool
	// settled holds the subdirs whose unsigned files need not be read again.
	settled map[string]bool
	tallies *tally.Tallies
	// withRepodata is a set of subdirs.
	withRepodata sync.Map
	// caching is what the host said of the top-level bundle at about began.
	caching atomic.Pointer[cache.HTTPState]
	began   time.Time
	// seen is nil unless the audit is to be saved or compared.
	seen *auditfile.Audit
}

// Run audits a channel. Its error means that there could be no audit; what is
// wrong with the channel is in the report.
func Run(ctx context.Context, options Options) (*Report, error) {
	a, err := newAuditor(options)
	if err != nil {
		return nil, err
	}
	if options.Transport == nil {
		defer a.Transport.Close()
	}
	before, err := a.openSaved()
	if err != nil {
		return nil, err
	}
	defer before.Close()
	defer a.seen.Close()
	findings, err := a.passes(ctx)
	if err != nil {
		return nil, err
	}
	changes, err := a.compareAndSave(before)
	if err != nil {
		return nil, err
	}
	return a.report(append(findings, changes...), before), nil
}

// Check is Run for callers that want a verdict: nil, or the findings other than hints.
func Check(ctx context.Context, options Options) error {
	report, err := Run(ctx, options)
	if err != nil {
		return err
	}
	return report.Err()
}

func newAuditor(options Options) (a *auditor, err error) {
	a = &auditor{
		Options: options, began: time.Now(), packages: map[layout.Repo]*packageRepo{}, settled: map[string]bool{},
		decoders: make(chan struct{}, runtime.GOMAXPROCS(0)), tallies: tally.New(), top: &topRepo{}, catalog: &catalog{},
	}
	if a.At.IsZero() {
		a.At = time.Now()
	}
	a.Packages = slices.Compact(slices.Sorted(slices.Values(a.Packages)))
	for _, name := range a.Packages {
		if err := layout.CheckName(name); err != nil {
			return nil, fault.Input.Wrap(err)
		}
	}
	if a.root, a.channelID, err = trust.ParseShipped(a.Root); err != nil {
		return nil, err
	}
	if a.Transport == nil {
		if a.Transport, err = transport.New(transport.Options{}); err != nil {
			return nil, err
		}
	}
	if a.site, err = a.Transport.Site(a.Channel, a.Token); err != nil {
		return nil, err
	}
	if a.workers = maxWorkers; strings.HasPrefix(a.site.String(), "file:") {
		a.workers = min(maxWorkers, 2*runtime.GOMAXPROCS(0))
	}
	return a, nil
}

// passes repeats until every problem is firm or has been seen twice in a row.
// One that is unproven gets all the passes.
func (a *auditor) passes(ctx context.Context) ([]finding.Finding, error) {
	var kept []finding.Finding
	var previous map[finding.Finding]bool
	pause := cmp.Or(a.Pause, defaultPause)
	for n := 1; ; n++ {
		found, err := a.pass(ctx)
		if err = cmp.Or(ctx.Err(), err); err != nil {
			return nil, err
		}
		again, current := false, make(map[finding.Finding]bool, len(found))
		for _, f := range found {
			if current[f] = true; f.Doubt == finding.Firm {
				kept = append(kept, f)
			} else if f.Doubt == finding.Unproven || !previous[f] && (f.Severity != finding.Hint || n == 1) {
				again = true
			}
		}
		for f := range previous {
			if f.Doubt == finding.Unproven && !current[f] {
				f.Severity, f.Kind, f.Repair, f.Doubt = finding.Hint, finding.Unchecked, "", finding.Firm
				f.Message = "it was replaced during the audit; before that, " + f.Message
				kept = append(kept, f)
			}
		}
		if !again || n == maxPasses || a.gaveUp() {
			return append(kept, found...), nil
		}
		select {
		case <-time.After(pause):
			previous, pause = current, 2*pause
		case <-ctx.Done():
		}
	}
}

func (a *auditor) pass(ctx context.Context) ([]finding.Finding, error) {
	if err := a.readTop(ctx); err != nil {
		return nil, err
	}
	notices, unsigned := a.readNotices(ctx), a.readUnsigned(ctx)
	a.readCatalog(ctx)
	// Again, for the names that the catalog has gained meanwhile.
	if err := a.readTop(ctx); err != nil {
		return nil, err
	}
	if err := a.readPackages(ctx); err != nil {
		return nil, err
	}
	in := a.inspect("")
	in.checkStrays(ctx)
	in.checkIndexes(ctx, unsigned)
	in.checkNotices(ctx, notices)
	var keys []*keycheck.Keys
	for _, repo := range a.repos() {
		in.Findings, keys = append(in.Findings, repo.findings...), append(keys, &repo.keys)
	}
	keycheck.Shared(&in.Log, keys)
	return oncePerSetBack(in.Findings), nil
}

// oncePerSetBack keeps one finding for a repo that was set back, and drops the hints that follow from it.
func oncePerSetBack(findings []finding.Finding) []finding.Finding {
	first := map[string]finding.Finding{}
	for _, f := range findings {
		if earlier, known := first[f.File]; f.Kind == finding.WentBack && (!known || f.Message < earlier.Message) {
			first[f.File] = f
		}
	}
	_, catalogBack := first[layout.Catalog.Timestamp()]
	return slices.DeleteFunc(findings, func(f finding.Finding) bool {
		cause, known := first[f.File]
		_, packageBack := first[layout.Package(f.Package).Timestamp()]
		return known && f != cause && f.Kind == finding.WentBack || f.Kind == finding.Behind && (known || packageBack || catalogBack)
	})
}

// repos lists what has been read: the top-level repo, the catalog, the packages.
func (a *auditor) repos() []*summary {
	all := []*summary{&a.top.summary, &a.catalog.summary}
	for _, p := range a.packages {
		all = append(all, &p.summary)
	}
	return all
}

// checkEach returns what check makes of each item. Its failures are findings, so only
// the end of the context stops it; the results are then zero, and passes reports that.
func checkEach[T, R any](ctx context.Context, workers int, items []T, check func(T) R) []R {
	results, _ := parallel.MapAll(ctx, workers, items, func(_ context.Context, item T) (R, error) { return check(item), nil })
	return results
}

// decoding runs work that has a shard in memory decoded.
func (a *auditor) decoding(work func()) {
	a.decoders <- struct{}{}
	defer func() { <-a.decoders }()
	work()
}
