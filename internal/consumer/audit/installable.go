package audit

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/conda/installable"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// checkInstallable holds a shard to the rule that the publisher holds new records to.
func (in *inspector) checkInstallable(p *packageRepo, subdir string, b blob, published shard.Shard) {
	found := finding.Finding{Severity: finding.Damage, Kind: finding.Uninstallable, File: b.path, Repair: removalOf(in.owned, subdir), Doubt: finding.Firm}
	if flaws := installable.Breaking(published); len(flaws) > 0 {
		found.Message = installable.Summary(flaws)
		in.Add(found)
	}
	found.Severity, found.Repair = finding.Hint, ""
	if flaws := installable.Doubtful(published); len(flaws) > 0 {
		found.Message = installable.Summary(flaws)
		in.Add(found)
	}
	size := 0
	for _, r := range published.Records {
		if size += len(r.FileName()) + len(record.Record(r).Fields()); layout.Namesake(r.FileName()) != r.Name() {
			p.strays = append(p.strays, installable.File{Subdir: strings.Clone(subdir), FileName: r.FileName(), Name: r.Name()})
		}
	}
	for _, file := range published.Removed {
		if name := finding.PackageOf(in.Repo); layout.Namesake(file) != name {
			p.foreignRemovals = append(p.foreignRemovals, installable.File{Subdir: strings.Clone(subdir), FileName: file, Name: name})
		}
	}
	if size > installable.CondaShardLimit {
		found.Message = fmt.Sprintf("it is %d MiB decoded, and conda refuses a shard over %d", size>>20, installable.CondaShardLimit>>20)
		in.Add(found)
	}
}

func removalOf(owned bool, subdir string) string {
	if owned {
		return finding.OwnerSign + " --remove FILE"
	}
	return finding.Remove(subdir)
}

// checkStrays is step 9 of the client's workflow, for every pair of packages that a client could join.
func (in *inspector) checkStrays(ctx context.Context) {
	strays := installable.Strays{}
	in.clashing = map[string]bool{}
	for _, repo := range slices.Sorted(maps.Keys(in.packages)) {
		for _, file := range in.packages[repo].strays {
			strays.Add(file)
		}
	}
	listed := map[string][]installable.File{}
	namesake := func(name string) (owned bool, files []installable.File, err error) {
		anchor, exists := in.top.anchors[layout.Package(name)]
		if _, known := listed[name]; exists && !known {
			listed[name] = in.filesOf(ctx, layout.Package(name), anchor)
		}
		return anchor.owned, listed[name], nil
	}
	for _, p := range in.packages {
		for _, file := range slices.Concat(p.strays, p.foreignRemovals) {
			if rival, _ := strays.Rival(file, namesake); rival != "" {
				in.clashing[file.Name] = true
				in.Add(finding.Finding{
					Severity: finding.Damage, Kind: finding.Uninstallable, Package: file.Name, File: layout.Archive(file.Subdir, file.FileName),
					Message: "it is named like a file of " + rival + ", so clients refuse or drop it when they need both packages",
					Repair:  removalOf(in.top.anchors[layout.Package(file.Name)].owned, file.Subdir),
				})
			}
		}
	}
}

// filesOf reads a package again, since keeping every file name would cost much for few strays.
// What is wrong with the package itself has been reported.
func (a *auditor) filesOf(ctx context.Context, repo layout.Repo, from anchor) (files []installable.File) {
	in := a.inspect(repo)
	v := in.readSubrepo(ctx, from)
	if v == nil {
		return nil
	}
	for name, target := range v.Targets.Signed.Targets {
		subdir, _, _ := strings.Cut(name, "/")
		if b, ok := in.blobOf("", name, target, record.MaxShardFile); ok && name == layout.ShardTarget(subdir) {
			if records := in.decodeShard(b, in.fetch(ctx, b, "")); records != nil {
				files = append(files, installable.FilesOf(subdir, *records)...)
			}
		}
	}
	return files
}
