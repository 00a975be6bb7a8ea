package audit

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// maxNamed limits the packages that are named for one forged file.
const maxNamed = 1000

// front is a subdir's unsigned files, which are all that stock clients read, as they were at one moment.
type front struct {
	subdir   string
	indexes  [3]served
	repodata [2]servedRepodata
	// foreign lists files that some clients prefer, and that tufshard never writes.
	foreign []string
}

type served struct {
	path string
	data []byte
	err  error
}

// readFronts also tries the subdirs that the channel does not claim, since clients will.
func (a *auditor) readFronts(ctx context.Context) []*front {
	subdirs := append(a.subdirs(), layout.Platforms()...)
	slices.Sort(subdirs)
	subdirs = slices.DeleteFunc(slices.Compact(subdirs), func(subdir string) bool { return a.settled[subdir] })
	fronts := make([]*front, len(subdirs))
	a.inParallel(ctx, len(subdirs), func(i int) { fronts[i] = a.readFront(ctx, subdirs[i]) })
	return slices.DeleteFunc(fronts, func(f *front) bool { return f == nil })
}

func (a *auditor) readFront(ctx context.Context, subdir string) *front {
	f := &front{subdir: subdir, repodata: a.readRepodata(ctx, subdir)}
	for i, path := range indexFiles(subdir) {
		f.indexes[i].path = path
		f.indexes[i].data, f.indexes[i].err = a.read(ctx, path, maxIndexFile)
	}
	for _, name := range []string{"current_repodata.json", "current_repodata.json.zst", "repodata.json.bz2"} {
		if a.exists(ctx, subdir+"/"+name) {
			f.foreign = append(f.foreign, subdir+"/"+name)
		}
	}
	return f
}

func (a *auditor) exists(ctx context.Context, path string) bool {
	return a.stream(ctx, path, maxRepodata, func(io.Reader) error { return nil }) == nil
}

func (l *look) checkFront(ctx context.Context, f *front) {
	for _, path := range f.foreign {
		l.stray(path, "some conda clients read it in place of repodata.json, and nothing vouches for it")
	}
	signed := l.catalog.subdirs[f.subdir]
	switch {
	case !l.catalog.verified:
		l.skipped = true
		l.checkWithoutCatalog(ctx, f)
	case signed == nil:
		l.checkUnclaimed(f)
	default:
		for i, file := range f.indexes {
			l.checkServedIndex(ctx, f.subdir, file, i == 0)
		}
		l.checkRepodata(ctx, f, signed)
	}
}

func (l *look) stray(path, why string) {
	l.damage(Stray, path, "", "%s; delete it from the store", why)
}

func (l *look) checkUnclaimed(f *front) {
	errs := map[string]error{f.repodata[0].path: f.repodata[0].err, f.repodata[1].path: f.repodata[1].err}
	for _, file := range f.indexes {
		errs[file.path] = file.err
	}
	for path, err := range errs {
		if unanswered(err) {
			l.failed(path, err)
		} else if !transport.Missing(err) {
			l.stray(path, "stock clients read it, but the catalog signs no such subdir")
		}
	}
}

// checkWithoutCatalog does what still can be: it holds the unsigned index to the packages, and repodata.json to that.
func (l *look) checkWithoutCatalog(ctx context.Context, f *front) {
	file := f.indexes[0]
	if !slices.Contains(l.subdirs(), f.subdir) {
		return
	}
	var index shard.Index
	if file.err == nil {
		index, file.err = shard.DecodeIndex(file.data)
	}
	if file.err != nil {
		l.failed(file.path, file.err)
		return
	}
	l.vouch(ctx, f.subdir, file.path, &index)
	l.checkRepodata(ctx, f, &signedSubdir{index: &index})
}

// checkServedIndex checks that an index, or a daily or weekly file, is one that the catalog has signed.
func (l *look) checkServedIndex(ctx context.Context, subdir string, file served, full bool) {
	if file.err != nil {
		l.failed(file.path, file.err)
		return
	}
	sum := sha256.Sum256(file.data)
	if sum == sumOf(l.catalog.Targets.Signed, file.path) {
		return
	}
	index, err := shard.DecodeIndex(file.data)
	if err != nil {
		l.add(Finding{Severity: Damage, Kind: Altered, File: file.path, Repair: reindex, Message: err.Error(), doubt: firm})
		return
	}
	var oldest time.Time
	result := l.searchHistory(ctx, l.catalog.view, func(t *role.Targets) bool {
		oldest = createdAt(t, subdir)
		return sumOf(t, file.path) == sum
	})
	switch {
	case result.err != nil:
		l.failed(file.path, result.err)
	case result.found:
		l.behind(file.path, "it is the catalog's file of %s, and not its current one", index.Info.CreatedAt)
		index.Shards = slices.DeleteFunc(index.Shards, func(e shard.Entry) bool { return e.Gone })
		l.vouch(ctx, subdir, file.path, &index)
	default:
		claimed, err := time.Parse(time.RFC3339, index.Info.CreatedAt)
		proofGone := !result.complete && err == nil && claimed.Before(oldest) && l.isRecent(oldest)
		l.unsigned(file.path, sum, proofGone, l.differingEntries(subdir, &index, full))
	}
}

// differingEntries names the packages for which an index is not the signed one.
func (l *look) differingEntries(subdir string, index *shard.Index, full bool) (names []string) {
	signed := l.catalog.subdirs[subdir].index
	if signed == nil {
		return nil
	}
	compare := func(one, other *shard.Index) {
		for _, entry := range one.Shards {
			if entryOf(other, entry.Name) != entry.SHA256 && l.wants(entry.Name) {
				names = append(names, entry.Name)
			}
		}
	}
	if compare(index, signed); full {
		compare(signed, index)
	}
	return names
}

// unsigned reports a file that matches no signed state, once for each package whose entries differ.
func (l *look) unsigned(path string, sum [32]byte, proofGone bool, names []string) {
	f := Finding{Severity: Damage, Kind: Altered, File: path, Repair: reindex, doubt: firm,
		Message: fmt.Sprintf("it matches nothing that the catalog has signed (its SHA-256 begins %x)", sum[:6])}
	if proofGone {
		f.doubt = unproven
	}
	slices.Sort(names)
	if names = slices.Compact(names); len(names) == 0 || len(names) > maxNamed {
		if len(names) > 0 {
			f.Message += fmt.Sprintf(", and differs for %d packages", len(names))
		}
		l.add(f)
		return
	}
	f.Message += ", and differs for this package"
	for _, f.Package = range names {
		l.add(f)
	}
}
