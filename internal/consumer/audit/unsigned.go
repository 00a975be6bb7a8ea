package audit

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/codec/listing"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/internal/consumer/audit/tally"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// unsignedFiles is all that stock clients read of a subdir, as it was at one moment.
type unsignedFiles struct {
	subdir               string
	indexes              [3]servedIndex
	repodata, runExports [2]servedRepodata
	// foreign has the answers for files that some clients prefer, and that tufshard never writes.
	foreign map[string]error
}

type servedIndex struct {
	path string
	data []byte
	err  error
}

// readUnsigned also tries the subdirs that the channel does not claim, since clients will.
func (a *auditor) readUnsigned(ctx context.Context) []*unsignedFiles {
	subdirs := append(a.subdirs(), layout.Platforms()...)
	slices.Sort(subdirs)
	subdirs = slices.DeleteFunc(slices.Compact(subdirs), func(subdir string) bool { return a.settled[subdir] })
	all := checkEach(ctx, a.workers, subdirs, func(subdir string) *unsignedFiles { return a.readUnsignedOf(ctx, subdir) })
	return slices.DeleteFunc(all, func(f *unsignedFiles) bool { return f == nil })
}

func (a *auditor) readUnsignedOf(ctx context.Context, subdir string) *unsignedFiles {
	f := &unsignedFiles{subdir: subdir, foreign: map[string]error{}}
	f.runExports, f.repodata = a.readRepodata(ctx, listing.RunExports, subdir), a.readRepodata(ctx, listing.Repodata, subdir)
	for i, path := range indexFiles(subdir) {
		f.indexes[i].path = path
		f.indexes[i].data, f.indexes[i].err = a.read(ctx, path, record.MaxIndexSize)
	}
	for _, name := range []string{"current_repodata.json", "current_repodata.json.zst", "repodata.json.bz2"} {
		f.foreign[subdir+"/"+name] = a.probe(ctx, subdir+"/"+name)
	}
	return f
}

func (a *auditor) probe(ctx context.Context, path string) error {
	return a.stream(ctx, path, tally.MaxSize, func(io.Reader) error { return nil })
}

func (in *inspector) checkUnsigned(ctx context.Context, f *unsignedFiles) {
	in.checkAbsent(f.foreign, "some conda clients read it in place of repodata.json, and nothing vouches for it")
	signed := in.catalog.subdirs[f.subdir]
	switch {
	case !in.catalog.verified:
		in.skipped = true
		in.checkWithoutCatalog(ctx, f)
	case signed == nil:
		in.checkUnclaimed(f)
	default:
		for i, file := range f.indexes {
			in.checkServedIndex(ctx, f.subdir, file, i == 0)
		}
		in.checkRepodata(ctx, f, signed)
	}
}

func (in *inspector) stray(path, why string) {
	in.Damage(finding.Stray, path, "", "%s; delete it from the store", why)
}

func (in *inspector) checkUnclaimed(f *unsignedFiles) {
	errs := map[string]error{f.repodata[0].path: f.repodata[0].err, f.repodata[1].path: f.repodata[1].err}
	for _, file := range f.indexes {
		errs[file.path] = file.err
	}
	in.checkAbsent(errs, "stock clients read it, but the catalog signs no such subdir")
}

// checkAbsent takes the answers for files that must not be there.
func (in *inspector) checkAbsent(answers map[string]error, why string) {
	for path, err := range answers {
		if unanswered(err) {
			in.failed(path, err)
		} else if !transport.Missing(err) {
			in.stray(path, why)
		}
	}
}

// checkWithoutCatalog does what still can be: it holds the unsigned index to the packages, and repodata.json to that.
func (in *inspector) checkWithoutCatalog(ctx context.Context, f *unsignedFiles) {
	file := f.indexes[0]
	if !slices.Contains(in.subdirs(), f.subdir) {
		return
	}
	var index shard.Index
	if file.err == nil {
		index, file.err = shard.DecodeIndex(file.data)
	}
	if file.err != nil {
		in.failed(file.path, file.err)
		return
	}
	in.vouch(ctx, f.subdir, file.path, &index)
	in.checkRepodata(ctx, f, &signedSubdir{index: &index})
}

// checkServedIndex checks that an index, or a daily or weekly file, is one that the catalog has signed.
func (in *inspector) checkServedIndex(ctx context.Context, subdir string, file servedIndex, full bool) {
	if file.err != nil {
		in.failed(file.path, file.err)
		return
	}
	sum := sha256.Sum256(file.data)
	if sum == sumOf(in.catalog.Targets.Signed, file.path) {
		return
	}
	index, err := shard.DecodeIndex(file.data)
	if err != nil {
		in.Add(finding.Finding{Severity: finding.Damage, Kind: finding.Altered, File: file.path, Repair: finding.Reindex,
			Message: err.Error(), Doubt: finding.Firm})
		return
	}
	var oldest time.Time
	result := in.searchHistory(ctx, in.catalog.verifiedRepo, func(t *role.Targets) bool {
		oldest = createdAt(t, subdir)
		return sumOf(t, file.path) == sum
	})
	switch {
	case result.err != nil:
		in.failed(file.path, result.err)
	case result.later: // an index is written after the catalog's timestamp
		created, _ := time.Parse(time.RFC3339, index.Info.CreatedAt)
		in.setBack(layout.Catalog, created, "stock clients get an index of its later version")
	case result.found:
		in.behind(file.path, "it is the catalog's file of %s, and not its current one", index.Info.CreatedAt)
		index.Shards = slices.DeleteFunc(index.Shards, func(e shard.Entry) bool { return e.Gone })
		in.vouch(ctx, subdir, file.path, &index)
	default:
		claimed, err := time.Parse(time.RFC3339, index.Info.CreatedAt)
		proofGone := !result.complete && err == nil && claimed.Before(oldest) && in.isRecent(oldest)
		in.notSigned(file.path, sum, proofGone, in.differingEntries(subdir, &index, full))
	}
}

// differingEntries names the packages for which an index is not the signed one.
func (in *inspector) differingEntries(subdir string, index *shard.Index, full bool) (names []string) {
	signed := in.catalog.subdirs[subdir].index
	if signed == nil {
		return nil
	}
	compare := func(one, other *shard.Index) {
		for _, entry := range one.Shards {
			if repodata.Entry(*other, entry.Name).SHA256 != entry.SHA256 && in.wants(entry.Name) {
				names = append(names, entry.Name)
			}
		}
	}
	if compare(index, signed); full {
		compare(signed, index)
	}
	return names
}

// notSigned reports a file that matches no signed state, with the packages whose entries differ.
func (in *inspector) notSigned(path string, sum [32]byte, proofGone bool, names []string) {
	names = slices.Compact(slices.Sorted(slices.Values(names)))
	f := finding.Finding{Severity: finding.Damage, Kind: finding.Altered, Package: onlyName(names), File: path, Repair: finding.Reindex, Doubt: finding.Firm,
		Message: fmt.Sprintf("it matches nothing that the catalog has signed (its SHA-256 begins %x)", sum[:6])}
	if proofGone {
		f.Doubt = finding.Unproven
	}
	if len(names) > 0 {
		f.Message += ", and differs for " + text.Few(names)
	}
	in.Add(f)
}
