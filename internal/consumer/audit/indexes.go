package audit

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// checkIndexes holds the catalog to the packages, and the unsigned files to the catalog.
func (l *look) checkIndexes(ctx context.Context, fronts []*front) {
	if l.gaveUp() {
		l.failed("", errGaveUp)
		return
	}
	for _, subdir := range l.subdirs() {
		signed := l.catalog.subdirs[subdir]
		if signed == nil && l.catalog.verified {
			l.behind(l.catalog.targetsFile(), "it has no index for %s yet", subdir)
		} else if signed != nil && signed.index != nil {
			l.checkSignedIndex(ctx, subdir, signed)
		}
	}
	for _, f := range fronts {
		own := l.look("")
		own.checkFront(ctx, f)
		l.settled[f.subdir] = !own.inDoubt()
		l.findings = append(l.findings, own.findings...)
	}
}

// subdirs lists those that the description or the catalog names.
func (a *auditor) subdirs() (subdirs []string) {
	if a.top.description != nil {
		subdirs = append(subdirs, a.top.description.Subdirs...)
	}
	if a.catalog != nil {
		subdirs = slices.AppendSeq(subdirs, maps.Keys(a.catalog.subdirs))
	}
	slices.Sort(subdirs)
	return slices.Compact(subdirs)
}

func (l *look) checkSignedIndex(ctx context.Context, subdir string, signed *signedSubdir) {
	behind := func(name, message string) {
		l.add(Finding{Severity: Hint, Kind: Behind, Package: name, File: layout.Index(subdir), Message: message, Repair: renew})
	}
	for _, name := range l.vouch(ctx, subdir, signed.file.path, signed.index) {
		behind(name, "the package has a newer shard than the catalog lists")
	}
	for _, p := range l.packages {
		if name := packageOf(p.path); p.shard(subdir) != [32]byte{} && entryOf(signed.index, name) == [32]byte{} {
			behind(name, "the package has a shard that the catalog does not list yet")
		}
	}
	if d := l.top.description; d != nil && signed.index.Info.BaseURL != layout.ArchiveBaseURL(d.BaseURL, subdir) {
		behind("", fmt.Sprintf("its base_url is %q, and the channel's is %q", signed.index.Info.BaseURL, d.BaseURL))
	}
}

// vouch checks that each entry of an index is a shard that its package has
// signed, now or before: the catalog's key is online, and speaks for no owner.
// It returns the names whose entries are genuine but not current.
func (l *look) vouch(ctx context.Context, subdir, file string, index *shard.Index) (outdated []string) {
	var differing []shard.Entry
	for _, entry := range index.Shards {
		repo := layout.Package(entry.Name)
		if p := l.packages[repo]; p != nil && p.verified && p.shard(subdir) != entry.SHA256 {
			differing = append(differing, entry)
		} else if p == nil && l.wants(entry.Name) && l.top.lacks(repo) {
			l.add(Finding{Severity: Damage, Kind: Inconsistent, Package: entry.Name, File: file, Repair: repairOfIndex(file), Message: "it lists a package that the channel does not have"})
		}
	}
	genuine := make([]bool, len(differing))
	l.inParallel(ctx, len(differing), func(i int) { genuine[i] = l.vouchFor(ctx, subdir, file, differing[i]) })
	for i, entry := range differing {
		if genuine[i] {
			outdated = append(outdated, entry.Name)
		}
	}
	return outdated
}

func (l *look) vouchFor(ctx context.Context, subdir, file string, entry shard.Entry) bool {
	repo := layout.Package(entry.Name)
	var result search
	// What is wrong with the package itself has been reported.
	if v := l.look(repo).readSubrepo(ctx, l.packages[repo].anchor); v != nil {
		result = l.searchHistory(ctx, v, func(t *role.Targets) bool { return sumOf(t, layout.ShardTarget(subdir)) == entry.SHA256 })
	}
	f := Finding{Severity: Damage, Kind: Inconsistent, File: file, Repair: repairOfIndex(file), doubt: unproven,
		Message: fmt.Sprintf("it lists the shard %x, for which the package's signature is not to be found", entry.SHA256)}
	switch {
	case result.err != nil:
		f = l.failure(repo.Dir(), "", result.err)
	case result.found:
		_, err := l.tallyOf(ctx, shardRef{subdir, entry.SHA256})
		if err == nil {
			return true
		}
		f = l.failure(layout.Shard(subdir, entry.SHA256), reindex, err)
	case result.complete:
		f.doubt = firm
	}
	f.Package = entry.Name
	l.add(f)
	return false
}

// repairOfIndex knows that reindex refuses a tree whose current catalog someone else has signed.
func repairOfIndex(file string) string {
	if layout.ContentAddressed(file) {
		return revoke("content")
	}
	return reindex
}
