package repair

import (
	"context"
	"encoding/hex"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

// This file compares what recover would adopt with a saved audit.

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
