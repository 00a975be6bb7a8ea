package queue

import (
	"context"
	"crypto/rand"
	"io"

	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

// Receive durably keeps an upload, where every host of the channel can reach it.
func Receive(ctx context.Context, p *txn.Publisher, content io.Reader) (spooled string, err error) {
	spooled = rand.Text()
	if err := p.Spool.Receive(ctx, spooled, content); err != nil {
		Discard(ctx, p, spooled)
		return "", err
	}
	return spooled, nil
}

// Discard drops uploads. What it cannot drop now, gc does later.
func Discard(ctx context.Context, p *txn.Publisher, spooled ...string) {
	_ = p.Spool.Drop(context.WithoutCancel(ctx), spooled)
}

// NamesIn lists the packages that have a shard in a subdir, and that no owner signs.
func NamesIn(ctx context.Context, p *txn.Publisher, subdir string) (names []string, err error) {
	err = p.Ledger.EachRepo(ctx, func(row *ledger.Repo) error {
		if name, ok := row.Path.PackageName(); ok && !row.Owned && !row.Shard(subdir).File.IsZero() {
			names = append(names, name)
		}
		return nil
	})
	return names, err
}
