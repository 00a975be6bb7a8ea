package audit

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
)

// packageRepo is what is kept of a package.
type packageRepo struct {
	summary
	anchor  anchor
	shards  []shardRef
	inDoubt bool
	// records counts those that clients get, and archives those that were downloaded and right.
	records, archives int
	// intact spares a later pass the archives that were right.
	intact map[archive]bool
}

type shardRef struct {
	subdir string
	sum    [32]byte
}

// shard returns the hash of the package's shard in a subdir, or zero.
func (p *packageRepo) shard(subdir string) (sum [32]byte) {
	for _, ref := range p.shards {
		if ref.subdir == subdir {
			return ref.sum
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
	results := make([]*packageRepo, len(wanted))
	var mu sync.Mutex
	done := 0
	a.inParallel(ctx, len(wanted), func(i int) {
		if a.gaveUp() {
			return
		}
		result, saveErr := a.readPackage(ctx, wanted[i])
		mu.Lock()
		defer mu.Unlock()
		if results[i], done = result, done+1; saveErr != nil {
			err = saveErr
		}
		if a.Progress != nil {
			a.Progress(done, len(wanted))
		}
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
		if a.top.lacks(repo) && a.Since == "" {
			err = errors.Join(err, fault.NotFound.Errorf("the channel has no package %s", name))
		} else if _, ok := a.top.anchors[repo]; ok && !slices.Contains(repos, repo) {
			repos = append(repos, repo)
		}
	}
	return repos, err
}

func (a *auditor) wants(name string) bool {
	return len(a.Packages) == 0 || slices.Contains(a.Packages, name)
}

func (a *auditor) isSettled(repo layout.Repo) bool {
	p := a.packages[repo]
	if p == nil || p.inDoubt || p.anchor != a.top.anchors[repo] {
		return false
	}
	for subdir, signed := range a.catalog.subdirs {
		if signed.index != nil && entryOf(signed.index, packageOf(repo)) != p.shard(subdir) {
			return false
		}
	}
	return true
}

func (a *auditor) readPackage(ctx context.Context, repo layout.Repo) (*packageRepo, error) {
	l, p := a.look(repo), &packageRepo{anchor: a.top.anchors[repo]}
	v := l.readSubrepo(ctx, p.anchor)
	var archives []archive
	if v != nil {
		archives = l.checkShards(ctx, v, p)
	}
	if a.Archives {
		l.checkArchives(ctx, archives, p)
	}
	l.checkHints(ctx)
	p.summary, p.inDoubt = l.summarise(v), l.inDoubt()
	return p, a.rememberSubrepo(v, p.anchor, archives)
}

// checkHints can only look at the form: hints are optional, unsigned and allowed to be stale.
func (l *look) checkHints(ctx context.Context) {
	file, err := l.read(ctx, l.repo.Hints(), bundle.MaxHintsSize)
	if err == nil {
		_, err = bundle.DecodeHints(file, layout.Noarch)
	}
	if err == nil || transport.Missing(err) {
		return
	}
	f := l.failure(l.repo.Hints(), reindexOf(l.repo), err)
	if f.Severity == Damage {
		f.Severity = Hint
	}
	l.add(f)
}
