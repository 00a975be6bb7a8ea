package release

import (
	"context"
	"fmt"
	"maps"
	"path"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

// CheckMaxRemove refuses a removal of more files than the operator allows.
func CheckMaxRemove(p *txn.Publisher, removed int) error {
	if limit := p.Config.MaxRemove; limit != nil && removed > *limit {
		return fault.Input.Errorf("this would remove %d files, and the limit is %d; if that is meant, raise max_remove or give --max-remove %[1]d", removed, *limit)
	}
	return nil
}

// MuchRemoved stops a command that was told to ask before it removes much of a subdir.
type MuchRemoved struct {
	Subdir         string
	Removed, Total int
}

func (m *MuchRemoved) Error() string {
	return fmt.Sprintf("This removes %d of the %d files in %s.", m.Removed, m.Total, m.Subdir)
}

// checkRemoval judges the rehearsal of a command that only adds and removes.
// Much is more than one file, and more than a quarter.
func checkRemoval(ctx context.Context, p *txn.Publisher, rehearsed Report, askFirst bool) error {
	if err := CheckMaxRemove(p, rehearsed.Removed); err != nil || !askFirst || rehearsed.Removed < 2 {
		return err
	}
	removed, totals := map[string]int{}, map[string]int{}
	for _, file := range rehearsed.Files {
		removed[path.Dir(file)]++
	}
	err := p.Ledger.EachRepo(ctx, func(row *ledger.Repo) error {
		for _, entry := range row.Shards {
			totals[entry.Subdir] += entry.Records
		}
		return nil
	})
	for _, subdir := range slices.Sorted(maps.Keys(removed)) {
		if n := removed[subdir]; err == nil && n > max(1, totals[subdir]/4) {
			return &MuchRemoved{subdir, n, max(n, totals[subdir])}
		}
	}
	return err
}
