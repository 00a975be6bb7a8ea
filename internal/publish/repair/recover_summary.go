package repair

import (
	"cmp"
	"context"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// This file says how what recover would adopt differs from the ledger and from a saved audit.

func (plan *recoveryPlan) summary() Recovery {
	slices.SortStableFunc(plan.differences, func(a, b Difference) int { return cmp.Compare(a.Repo, b.Repo) })
	summary := Recovery{
		ChannelID: plan.Channel.ID, HadLedger: plan.Channel.Revision > 0,
		Subdirs: slices.Sorted(maps.Keys(plan.subdirs)), Differences: plan.differences, Renewed: plan.renewed,
		Unrecovered: slices.Sorted(slices.Values(plan.unrecovered)),
	}
	for _, row := range plan.rows {
		if len(row.Shards) > 0 {
			summary.Packages++
		}
		for _, entry := range row.Shards {
			summary.Records += entry.Records
		}
	}
	return summary
}

// fileChanges names the files by which a package differs, so that the operator
// can tell their own releases from a thief's.
func (plan *recoveryPlan) fileChanges(ctx context.Context, old, now *ledger.Repo) string {
	if slices.EqualFunc(old.Shards, now.Shards, func(a, b ledger.Shard) bool { return a.File == b.File && a.Source == b.Source }) {
		return ""
	}
	before, beforeErr := plan.recordsOf(ctx, old)
	after, afterErr := plan.recordsOf(ctx, now)
	if beforeErr != nil || afterErr != nil {
		return "; its earlier shards are gone, so its files cannot be compared"
	}
	changes := map[string][]string{}
	for file, record := range after {
		if was, known := before[file]; !known {
			changes["added"] = append(changes["added"], file)
		} else if !was.Equal(record) {
			changes["ALTERED"] = append(changes["ALTERED"], file)
		}
	}
	for file := range before {
		if _, kept := after[file]; !kept {
			changes["gone"] = append(changes["gone"], file)
		}
	}
	return cmp.Or(listChanges(changes), "; its sources or its list of removed files have changed")
}

// listChanges writes file names under their kind of change.
func listChanges(changes map[string][]string) string {
	var text strings.Builder
	for _, kind := range slices.Sorted(maps.Keys(changes)) {
		slices.Sort(changes[kind])
		fmt.Fprintf(&text, "; %s: %s", kind, strings.Join(changes[kind], " "))
	}
	return text.String()
}

func (plan *recoveryPlan) recordsOf(ctx context.Context, row *ledger.Repo) (map[string]shard.Record, error) {
	records := map[string]shard.Record{}
	for _, entry := range row.Shards {
		if entry.File.IsZero() {
			continue
		}
		published, err := plan.Tree.ReadShard(ctx, entry)
		if err != nil {
			return nil, err
		}
		for _, record := range published.Records {
			records[layout.Archive(entry.Subdir, record.FileName())] = record
		}
	}
	return records, nil
}

func (plan *recoveryPlan) raiseToAudit() error {
	if plan.since == nil {
		return nil
	}
	for _, path := range plan.since.Paths() {
		seen, err := plan.since.Get(path)
		if err != nil {
			return err
		}
		for name, role := range seen.Roles {
			plan.highest.raise(path, name, role.Version)
		}
	}
	return nil
}

func (plan *recoveryPlan) compareWithAudit(ctx context.Context, row *ledger.Repo) error {
	if plan.since == nil {
		return nil
	}
	seen, err := plan.since.Get(row.Path)
	if err != nil {
		return err
	}
	if seen == nil {
		plan.differ(row.Path, "not in the saved audit%s", plan.fileChanges(ctx, &ledger.Repo{}, row))
		return nil
	}
	root, targets := seen.Roles[metadata.ROOT].Version, seen.Roles[metadata.TARGETS].Version
	offline := row.Owned || row.Path == layout.Top
	if root > row.Root().Version || offline && targets > row.Targets.Version {
		return fault.Verification.Errorf("%s: the saved audit saw root %d and targets %d, and the newest left are %d and %d; recover cannot sign past those",
			row.Path, root, targets, row.Root().Version, row.Targets.Version)
	}
	if root < row.Root().Version || seen.Owned != row.Owned {
		plan.differ(row.Path, "root %d since the saved audit saw %d; its keys may have changed", row.Root().Version, root)
	}
	if targets > row.Targets.Version {
		plan.differ(row.Path, "the saved audit saw targets %d, and the newest left is %d; what changed since is lost", targets, row.Targets.Version)
	}
	records, _ := plan.recordsOf(ctx, row) // a row whose shards are gone has been reported already
	changes := map[string][]string{}
	for file, record := range records {
		sum, hashed := record.SHA256()
		if was, known := seen.Archives[file]; hashed && !known {
			changes["added"] = append(changes["added"], file)
		} else if hashed && was != hex.EncodeToString(sum[:]) {
			changes["ALTERED"] = append(changes["ALTERED"], file)
		}
	}
	if len(changes) > 0 {
		plan.differ(row.Path, "differs from the saved audit%s", listChanges(changes))
	}
	return nil
}
