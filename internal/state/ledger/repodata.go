package ledger

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"time"
)

// repodata.json is unsigned and slow to write, so it is tracked outside the
// revision and never holds up signing. It is known by the created_at of the
// index that it was built from.

// WholeChannel stands for a subdir in the tracking of channeldata.json, which is built from every index.
const WholeChannel = ""

// IndexedAt is the created_at of a subdir's index, or the latest in the WholeChannel.
func (c *Channel) IndexedAt(subdir string) (at time.Time) {
	for name, state := range c.Subdirs {
		if (subdir == name || subdir == WholeChannel) && state.CreatedAt.After(at) {
			at = state.CreatedAt
		}
	}
	return at
}

// Repodata is the state of one subdir's repodata.json.
type Repodata struct {
	// Claimed is zero if no writer has ever begun.
	Claimed, Written time.Time
}

// Repodata returns the state of a subdir's repodata.json.
func (l *Ledger) Repodata(ctx context.Context, subdir string) (Repodata, error) {
	var claimed, written int64
	err := l.db.QueryRowContext(ctx, `SELECT claimed, written FROM repodata WHERE subdir = $1`, subdir).Scan(&claimed, &written)
	if errors.Is(err, sql.ErrNoRows) {
		return Repodata{}, nil
	}
	return Repodata{fromMilli(claimed), fromMilli(written)}, err
}

// ClaimRepodata announces a write, and returns ErrStale if a newer one has been
// announced. A writer calls it again just before it replaces the file.
func (l *Ledger) ClaimRepodata(ctx context.Context, subdir string, index time.Time) error {
	if l.bucket != nil { // where a claim is not saved at once, but a newer index is
		if err := l.Refresh(ctx); err != nil {
			return err
		}
		if channel, err := l.Channel(ctx); err != nil || channel.IndexedAt(subdir).After(index) {
			return cmp.Or(err, ErrStale)
		}
	}
	n, err := l.note(ctx, sqlf(`INSERT INTO repodata (subdir, claimed, written) VALUES ($1, $2, 0)
		ON CONFLICT (subdir) DO UPDATE SET claimed = excluded.claimed WHERE repodata.claimed <= excluded.claimed`, subdir, index.UnixMilli()))
	if err != nil || n == 1 {
		return err
	}
	return ErrStale
}

// RepodataWritten records a finished write. One that was overtaken may have put
// older bytes back, if a bucket could not tell, so it has the file written again.
func (l *Ledger) RepodataWritten(ctx context.Context, subdir string, index time.Time, contents []byte) error {
	_, err := l.note(ctx, sqlf(`UPDATE repodata SET written = CASE WHEN claimed = $2 THEN claimed ELSE 0 END, contents = $3 WHERE subdir = $1`,
		subdir, index.UnixMilli(), contents))
	return err
}

// RepodataContents returns the last writer's account of its files, which has their hashes, or nil.
func (l *Ledger) RepodataContents(ctx context.Context, subdir string) (contents []byte, _ error) {
	err := l.db.QueryRowContext(ctx, `SELECT contents FROM repodata WHERE subdir = $1`, subdir).Scan(&contents)
	if errors.Is(err, sql.ErrNoRows) {
		return nil, nil
	}
	return contents, err
}

// ForgetRepodata records that a subdir has no repodata.json.
func (l *Ledger) ForgetRepodata(ctx context.Context, subdir string) error {
	_, err := l.exec(ctx, sqlf(`DELETE FROM repodata WHERE subdir = $1`, subdir))
	return err
}

// RepodataLost records that a subdir's repodata.json must be written again.
func (l *Ledger) RepodataLost(ctx context.Context, subdir string) error {
	_, err := l.exec(ctx, sqlf(`UPDATE repodata SET written = 0 WHERE subdir = $1`, subdir))
	return err
}
