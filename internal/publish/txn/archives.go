package txn

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"path"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/store"
)

// An archive goes to a bucket before the commit that names it. So what the bucket refuses
// fails only its own change, and the archive outlasts a job whose disk does not.

// SendAhead puts a local archive in its place in a bucket. If other bytes are there, or it must stay
// hidden, it goes under its hash, and that path is returned. For a folder it does nothing.
func (p *Publisher) SendAhead(ctx context.Context, archive ingest.Archive, local string, hidden bool) (beside string, err error) {
	bucket, ok := p.Store.(store.Bucket)
	if !ok {
		return "", nil
	}
	inPlace := false
	if !hidden {
		inPlace, err = bucket.Offer(ctx, layout.Archive(archive.Subdir, archive.FileName), local)
	}
	if err == nil && !inPlace {
		beside = layout.ReplacedArchive(archive.Subdir, archive.SHA256)
		_, err = bucket.Offer(ctx, beside, local)
	}
	if errors.Is(err, store.ErrRefused) {
		err = fault.Input.Wrap(err)
	}
	return beside, err
}

// writeSpooled is the first phase of a flush. No archive that is refused or lost keeps the rest from being written.
func (tx *Tx) writeSpooled(ctx context.Context, pending *ledger.Pending, guard func(context.Context) error) error {
	var files []store.File
	bySpool := map[Spool][]ledger.Write{}
	for _, w := range pending.Writes {
		if w.Spooled == "" {
			continue
		}
		spool, err := tx.spoolWith(ctx, w)
		if err != nil {
			return err
		}
		if spool != nil {
			bySpool[spool] = append(bySpool[spool], w)
		}
	}
	for spool, writes := range bySpool {
		local, release, err := spool.Fetch(ctx, spooledIn(&ledger.Pending{Writes: writes}))
		if err != nil {
			return err
		}
		defer release()
		for _, w := range writes {
			files = append(files, store.File{Path: w.Path, Source: local(w.Spooled), Link: true, Replace: true})
		}
	}
	if len(files) == 0 {
		return nil
	}
	err := tx.Store.Write(ctx, [][]store.File{files}, guard)
	if !errors.Is(err, store.ErrRefused) {
		return err
	}
	for file := range slices.Chunk(files, 1) {
		if err := tx.Store.Write(ctx, [][]store.File{file}, guard); errors.Is(err, store.ErrRefused) {
			tx.Warnf("%v; the change is published without it, so take that back with 'tufshard undo' or 'tufshard remove'", err)
		} else if err != nil {
			return err
		}
	}
	return nil
}

// spoolWith returns the spool that has a write's file, or nil if it need not or cannot be written.
func (tx *Tx) spoolWith(ctx context.Context, w ledger.Write) (Spool, error) {
	if !tx.Ledger.InBucket() {
		return tx.Spool, nil
	}
	for _, spool := range []Spool{tx.Outbox, tx.Spool} {
		if has, err := spool.Has(ctx, w.Spooled); has || err != nil {
			return spool, err
		}
	}
	// The job that had it is gone.
	if sum, err := tx.Tree.HashOf(ctx, w.Path); err != nil || bytes.Equal(sum[:], w.SHA256) || len(w.SHA256) != len(sum) {
		return nil, err
	}
	sum := [32]byte(w.SHA256)
	content, err := tx.Store.Open(ctx, layout.ReplacedArchive(path.Dir(w.Path), sum))
	if err == nil {
		err = errors.Join(tx.Outbox.Receive(ctx, w.Spooled, content), content.Close())
	}
	if err == nil {
		local, _, _ := tx.Outbox.Fetch(ctx, nil) // a folder, so that cannot fail
		err = withArchive(local(w.Spooled), ingest.Archive{SHA256: sum}, discard)
	}
	if err == nil {
		return tx.Outbox, nil
	}
	if dropErr := tx.Outbox.Drop(ctx, []string{w.Spooled}); dropErr != nil || !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fault.Input) {
		return nil, errors.Join(err, dropErr)
	}
	tx.Warnf("%s was lost with the job that published it; publish it again with --replace, or remove it", w.Path)
	return nil, nil
}

func (tx *Tx) dropSpooled(ctx context.Context, names []string) error {
	if !tx.Ledger.InBucket() {
		return tx.Spool.Drop(ctx, names)
	}
	staged := slices.DeleteFunc(slices.Clone(names), func(name string) bool {
		has, _ := tx.Spool.Has(ctx, name)
		return !has
	})
	return errors.Join(tx.Outbox.Drop(ctx, names), tx.Spool.Drop(ctx, staged))
}
