package repair

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/subrepo/shard"
)

func (plan *recoveryPlan) summary() Recovery {
	slices.SortStableFunc(plan.differences, func(a, b Difference) int { return cmp.Compare(a.Repo, b.Repo) })
	summary := Recovery{
		ChannelID: plan.Channel.ID, HadLedger: plan.Channel.Revision > 0,
		Subdirs: slices.Sorted(maps.Keys(plan.subdirs)), Differences: plan.differences, Renewed: plan.renewed,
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
