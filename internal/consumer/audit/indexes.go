package audit

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/internal/consumer/audit/tally"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// checkIndexes holds the catalog to the packages, and the unsigned files to the catalog.
func (in *inspector) checkIndexes(ctx context.Context, unsigned []*unsignedFiles) {
	if in.gaveUp() {
		in.failed("", errGaveUp)
		return
	}
	for _, subdir := range in.subdirs() {
		signed := in.catalog.subdirs[subdir]
		if signed == nil && in.catalog.verified {
			in.behind(in.catalog.targetsFile(), "it has no index for %s yet", subdir)
		} else if signed != nil && signed.index != nil {
			in.checkSignedIndex(ctx, subdir, signed)
		}
	}
	for _, f := range unsigned {
		own := in.inspect("")
		own.checkUnsigned(ctx, f)
		in.settled[f.subdir] = !own.inDoubt()
		in.Findings = append(in.Findings, own.Findings...)
	}
}

// subdirs lists those that the description or the catalog names.
func (a *auditor) subdirs() []string {
	subdirs := slices.Collect(maps.Keys(a.catalog.subdirs))
	if a.top.description != nil {
		subdirs = append(subdirs, a.top.description.Subdirs...)
	}
	slices.Sort(subdirs)
	return slices.Compact(subdirs)
}

func (in *inspector) checkSignedIndex(ctx context.Context, subdir string, signed *signedSubdir) {
	behind := func(name, message string) {
		in.Add(finding.Finding{Severity: finding.Hint, Kind: finding.Behind, Package: name, File: layout.Index(subdir),
			Message: message, Repair: finding.Renew})
	}
	for _, name := range in.vouch(ctx, subdir, signed.file.path, signed.index) {
		behind(name, "the package has a newer shard than the catalog lists")
	}
	for _, p := range in.packages {
		name := finding.PackageOf(p.path)
		switch {
		case p.shard(subdir) == [32]byte{} || repodata.Entry(*signed.index, name).SHA256 != [32]byte{}:
		case in.wasWithdrawn(ctx, p, subdir, signed):
			in.setBack(p.path, createdAt(in.catalog.Targets.Signed, subdir), "the catalog has since withdrawn it from "+subdir)
		default:
			behind(name, "the package has a shard that the catalog does not list yet")
		}
	}
	if d := in.top.description; d != nil && signed.index.Info.BaseURL != layout.ArchiveBaseURL(d.BaseURL, subdir) {
		behind("", fmt.Sprintf("its base_url is %q, and the channel's is %q", signed.index.Info.BaseURL, d.BaseURL))
	}
}

// wasWithdrawn tells, of a package that an index lacks, whether it has left the subdir since it was signed, or has yet to come.
func (in *inspector) wasWithdrawn(ctx context.Context, p *packageRepo, subdir string, signed *signedSubdir) bool {
	v := in.inspect(p.path).readSubrepo(ctx, p.anchor)
	if v == nil {
		return false
	}
	if !slices.Contains(signed.weekly.Shards, shard.Entry{Name: finding.PackageOf(p.path), Gone: true}) {
		return in.hasTargetsPastAGap(ctx, v)
	}
	result := in.searchHistory(ctx, v, func(t *role.Targets) bool { return sumOf(t, layout.ShardTarget(subdir)) == [32]byte{} })
	return result.later || !result.found && result.err == nil
}

// vouch checks that each entry of an index is a shard that its package has
// signed, now or before: the catalog's key is online, and speaks for no owner.
// It returns the names whose entries are genuine but not current.
func (in *inspector) vouch(ctx context.Context, subdir, file string, index *shard.Index) (outdated []string) {
	var differing []shard.Entry
	var unknown []string
	for _, entry := range index.Shards {
		repo := layout.Package(entry.Name)
		if p := in.packages[repo]; p != nil && p.verified && p.shard(subdir) != entry.SHA256 {
			differing = append(differing, entry)
		} else if p == nil && in.wants(entry.Name) && in.top.Lacks(repo) {
			unknown = append(unknown, entry.Name)
		}
	}
	created, _ := time.Parse(time.RFC3339, index.Info.CreatedAt)
	if len(unknown) > 0 {
		in.notInTop(ctx, file, created, unknown)
	}
	genuine := checkEach(ctx, in.workers, differing, func(entry shard.Entry) bool { return in.vouchFor(ctx, subdir, file, created, entry) })
	for i, entry := range differing {
		if genuine[i] {
			outdated = append(outdated, entry.Name)
		}
	}
	return outdated
}

// notInTop reports the names that an index has and the bins lack. Bins are written first, so one of the two is wrong.
func (in *inspector) notInTop(ctx context.Context, file string, created time.Time, names []string) {
	_, noLaterTop := in.read(ctx, layout.Top.Role(metadata.SNAPSHOT, in.top.Snapshot.Version+1), trust.MaxRoleSize)
	switch {
	case created.Before(time.Now()) && in.mayLag(created):
		in.Add(finding.Finding{Severity: finding.Hint, Kind: finding.Behind, Package: onlyName(names), File: layout.Top.Bundle(),
			Message: "it lacks packages of an index that is moments old, as its max-age allows: " + text.Few(names)})
	case noLaterTop == nil:
		in.setBack(layout.Top, time.Time{}, "it lacks packages that the catalog lists: "+text.Few(names))
	default:
		in.Add(finding.Finding{Severity: finding.Damage, Kind: finding.Inconsistent, Package: onlyName(names), File: file, Repair: repairOfIndex(file),
			Message: "it lists a package that the channel does not have: " + text.Few(names)})
	}
}

// onlyName is Finding.Package for a file that is wrong about some packages.
func onlyName(names []string) string {
	if len(names) == 1 {
		return names[0]
	}
	return ""
}

func (in *inspector) vouchFor(ctx context.Context, subdir, file string, created time.Time, entry shard.Entry) bool {
	repo := layout.Package(entry.Name)
	var result search
	// What is wrong with the package itself has been reported.
	if v := in.inspect(repo).readSubrepo(ctx, in.packages[repo].anchor); v != nil {
		result = in.searchHistory(ctx, v, func(t *role.Targets) bool { return sumOf(t, layout.ShardTarget(subdir)) == entry.SHA256 })
	}
	f := finding.Finding{Severity: finding.Damage, Kind: finding.Inconsistent, File: file, Repair: repairOfIndex(file), Doubt: finding.Unproven,
		Message: fmt.Sprintf("it lists the shard %x, for which the package's signature is not to be found; "+
			"if 'tufshard reindex' does not mend that, the package's files were not just set back", entry.SHA256)}
	switch {
	case result.err != nil:
		f = in.failure(repo.Dir(), "", result.err)
	case result.later:
		in.setBack(repo, created, "the catalog lists its later release in "+subdir)
		return false
	case result.found:
		err := in.fetchTally(ctx, tally.Ref{Subdir: subdir, SHA256: entry.SHA256})
		if err == nil {
			return true
		}
		f = in.failure(layout.Shard(subdir, entry.SHA256), finding.Reindex, err)
	case result.complete:
		f.Doubt = finding.Firm
	}
	f.Package = entry.Name
	in.Add(f)
	return false
}

// repairOfIndex knows that reindex refuses a tree whose current catalog someone else has signed.
func repairOfIndex(file string) string {
	if layout.ContentAddressed(file) {
		return finding.Revoke("content")
	}
	return finding.Reindex
}
