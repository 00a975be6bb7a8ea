package audit

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/installable"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/internal/consumer/audit/tally"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
)

// packageRepo is what is kept of a package.
type packageRepo struct {
	summary
	anchor anchor
	shards []tally.Ref
	// strays are its files that are not named after it.
	strays []installable.File
	// foreignRemovals are the files that it calls removed, and that are not named after it.
	foreignRemovals []installable.File
	inDoubt         bool
	// records counts those that clients get, and archives those that were downloaded and right.
	records, archives int
	// intact spares a later pass the archives that were right.
	intact map[archive]bool
}

// shard returns the hash of the package's shard in a subdir, or zero.
func (p *packageRepo) shard(subdir string) (sum [32]byte) {
	for _, ref := range p.shards {
		if ref.Subdir == subdir {
			return ref.SHA256
		}
	}
	return sum
}

// readPackages reads those that are new to the audit, or whose last reading may be outdated.
func (a *auditor) readPackages(ctx context.Context) error {
	wanted, err := a.wanted()
	if err != nil {
		return err
	}
	wanted = slices.DeleteFunc(wanted, a.isSettled)
	var mu sync.Mutex
	done := 0
	results := checkEach(ctx, a.workers, wanted, func(repo layout.Repo) *packageRepo {
		if a.gaveUp() {
			return nil
		}
		result, saveErr := a.readPackage(ctx, repo)
		mu.Lock()
		defer mu.Unlock()
		if done, err = done+1, cmp.Or(saveErr, err); a.Progress != nil {
			a.Progress(done, len(wanted))
		}
		return result
	})
	for _, p := range results {
		if p != nil {
			a.packages[p.path] = p
		}
	}
	return err
}

func (a *auditor) wanted() (repos []layout.Repo, err error) {
	if len(a.Packages) == 0 {
		return slices.DeleteFunc(slices.Sorted(maps.Keys(a.top.anchors)), func(repo layout.Repo) bool { return repo == layout.Catalog }), nil
	}
	for _, name := range a.Packages {
		repo := layout.Package(name)
		if a.top.Lacks(repo) && a.Since == "" {
			err = errors.Join(err, fault.NotFound.Errorf("the channel has no package %s", name))
		} else if _, ok := a.top.anchors[repo]; ok {
			repos = append(repos, repo)
		}
	}
	return repos, err
}

func (a *auditor) wants(name string) bool {
	_, named := slices.BinarySearch(a.Packages, name)
	return named || len(a.Packages) == 0
}

func (a *auditor) isSettled(repo layout.Repo) bool {
	p := a.packages[repo]
	if p == nil || p.inDoubt || p.anchor != a.top.anchors[repo] {
		return false
	}
	for subdir, signed := range a.catalog.subdirs {
		if signed.index != nil && repodata.Entry(*signed.index, finding.PackageOf(repo)).SHA256 != p.shard(subdir) {
			return false
		}
	}
	return true
}

func (a *auditor) readPackage(ctx context.Context, repo layout.Repo) (*packageRepo, error) {
	in, p := a.inspect(repo), &packageRepo{anchor: a.top.anchors[repo]}
	v := in.readSubrepo(ctx, p.anchor)
	var archives []archive
	if v != nil {
		in.checkLaterFiles(ctx, v)
		archives = in.checkShards(ctx, v, p)
	}
	if a.Archives {
		in.checkArchives(ctx, archives, p)
	}
	in.checkHints(ctx)
	p.summary, p.inDoubt = in.summarize(v), in.inDoubt()
	return p, a.rememberSubrepo(v, p.anchor, archives)
}

// checkHints can only check the form: hints are optional, unsigned and allowed to be stale.
func (in *inspector) checkHints(ctx context.Context) {
	file, err := in.read(ctx, in.Repo.Hints(), bundle.MaxHintsSize)
	if err == nil {
		_, err = bundle.DecodeHints(file, layout.Noarch)
	}
	if err == nil || transport.Missing(err) {
		return
	}
	f := in.failure(in.Repo.Hints(), finding.ReindexOf(in.Repo), err)
	if f.Severity == finding.Damage {
		f.Severity = finding.Hint
	}
	in.Add(f)
}
