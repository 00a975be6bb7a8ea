package ledger

import (
	"context"
	"crypto/rand"
	"strings"
	"time"
)

// BeginDeletion notes, for every publisher to see, that deletes of these files may land until a time.
func (l *Ledger) BeginDeletion(ctx context.Context, paths []string, until time.Time) (id string, err error) {
	id = rand.Text()
	_, err = l.exec(ctx, sqlf(`INSERT INTO deletions VALUES ($1, $2, $3)`, id, until.UnixMilli(), strings.Join(paths, "\n")))
	return id, err
}

// EndDeletion drops the note of deletes that have all been answered, and those that have lapsed.
func (l *Ledger) EndDeletion(ctx context.Context, id string, now time.Time) error {
	if err := l.Refresh(ctx); err != nil { // a job that was paused has lost its turn
		return err
	}
	_, err := l.note(ctx, sqlf(`DELETE FROM deletions WHERE id = $1 OR until < $2`, id, now.UnixMilli()))
	return err
}

// BeingDeleted returns the files of which a delete may still land.
func (l *Ledger) BeingDeleted(ctx context.Context, now time.Time) (map[string]bool, error) {
	lists, err := collect(ctx, l.db, sqlf(`SELECT paths FROM deletions WHERE until >= $1`, now.UnixMilli()), scanOne[string])
	paths := map[string]bool{}
	for _, list := range lists {
		for path := range strings.SplitSeq(list, "\n") {
			paths[path] = true
		}
	}
	return paths, err
}
