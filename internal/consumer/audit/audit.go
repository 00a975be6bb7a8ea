// Package audit checks a whole published channel, with no secret and no cache.
//
// Begin at Run. A pass reads in the reverse of the publisher's order: the
// unsigned indexes, the catalog, the top-level repo, the packages. So even while
// the channel is being published to, a file can only be behind those read after
// it, and "behind" is then proved from earlier signed versions, never assumed.
// Whatever a publisher at work might still explain gets another pass.
package audit

import (
	"cmp"
	"context"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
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
	// decoders bounds the shards that are held decoded.
	decoders chan struct{}
	// failures counts the requests in a row that went unanswered.
	failures atomic.Int64

	top      *topRepo
	catalog  *catalog
	packages map[layout.Repo]*packageRepo
	// settled holds the subdirs whose unsigned files need no other look.
	settled map[string]bool
	tallies *tallies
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
		Options: options, packages: map[layout.Repo]*packageRepo{}, settled: map[string]bool{},
		decoders: make(chan struct{}, runtime.GOMAXPROCS(0)), tallies: newTallies(),
	}
	if a.At.IsZero() {
		a.At = time.Now()
	}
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
func (a *auditor) passes(ctx context.Context) ([]Finding, error) {
	var kept []Finding
	var previous map[Finding]bool
	pause := cmp.Or(a.Pause, defaultPause)
	for n := 1; ; n++ {
		found, err := a.pass(ctx)
		if err = cmp.Or(ctx.Err(), err); err != nil {
			return nil, err
		}
		again, current := false, make(map[Finding]bool, len(found))
		for _, f := range found {
			if current[f] = true; f.doubt == firm {
				kept = append(kept, f)
			} else if f.doubt == unproven || !previous[f] && (f.Severity != Hint || n == 1) {
				again = true
			}
		}
		for f := range previous {
			if f.doubt == unproven && !current[f] {
				kept = append(kept, f.sinceReplaced())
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

func (a *auditor) pass(ctx context.Context) ([]Finding, error) {
	if err := a.readTop(ctx); err != nil {
		return nil, err
	}
	fronts := a.readFronts(ctx)
	a.readCatalog(ctx)
	// Again, for the names that the catalog has gained meanwhile.
	if err := a.readTop(ctx); err != nil {
		return nil, err
	}
	if err := a.readPackages(ctx); err != nil {
		return nil, err
	}
	l := a.look("")
	l.checkIndexes(ctx, fronts)
	l.checkSharedKeys()
	for _, repo := range a.repos() {
		l.findings = append(l.findings, repo.findings...)
	}
	return l.findings, nil
}

// repos lists what has been read: the top-level repo, the catalog, the packages.
func (a *auditor) repos() []*summary {
	all := []*summary{&a.top.summary, &a.catalog.summary}
	for _, p := range a.packages {
		all = append(all, &p.summary)
	}
	return all
}

// inParallel calls do for 0 to n-1, unless the context ends.
func (a *auditor) inParallel(ctx context.Context, n int, do func(i int)) {
	var next atomic.Int64
	var group sync.WaitGroup
	for range min(n, a.workers) {
		group.Go(func() {
			for i := int(next.Add(1)) - 1; i < n && ctx.Err() == nil; i = int(next.Add(1)) - 1 {
				do(i)
			}
		})
	}
	group.Wait()
}

// decoding runs work that holds a shard decoded.
func (a *auditor) decoding(work func()) {
	a.decoders <- struct{}{}
	defer func() { <-a.decoders }()
	work()
}
