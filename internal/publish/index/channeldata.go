package index

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// maxChanneldata limits what is read back. A larger file is built from every shard.
const maxChanneldata = 1 << 30

// updateChanneldata follows the setting. changed says that an index has, which its time need not show.
func updateChanneldata(ctx context.Context, tx *txn.Tx, changed bool) error {
	state, err := tx.Ledger.Repodata(ctx, ledger.WholeChannel)
	switch {
	case err != nil:
	case !tx.Config.ChanneldataJSON && !state.Claimed.IsZero():
		err = stopChanneldata(ctx, tx)
	case tx.Config.ChanneldataJSON && (changed || !state.Written.Equal(tx.Channel.IndexedAt(ledger.WholeChannel))):
		if err = tx.UnlessOvertaken(ctx, tx.CheckTree(ctx)); err == nil {
			_, err = WriteChanneldata(ctx, tx)
		}
	}
	if errors.Is(err, ledger.ErrStale) {
		return nil
	}
	return err
}

// stopChanneldata spares a file that the operator has put in the place of ours.
func stopChanneldata(ctx context.Context, tx *txn.Tx) error {
	stored, err := tx.Tree.ReadStored(ctx, layout.Channeldata, maxChanneldata)
	if err != nil {
		return err
	}
	if repodata.IsOthersChanneldata(stored) {
		return tx.Ledger.ForgetRepodata(ctx, ledger.WholeChannel)
	}
	return deleteChanneldata(ctx, tx.Publisher)
}

func deleteChanneldata(ctx context.Context, p *txn.Publisher) error {
	if err := p.Store.Delete(ctx, []string{layout.Channeldata}); err != nil {
		return err
	}
	return p.Ledger.ForgetRepodata(ctx, ledger.WholeChannel)
}

// WriteChanneldata brings channeldata.json up to the indexes, and reports whether that changed it.
func WriteChanneldata(ctx context.Context, tx *txn.Tx) (changed bool, _ error) {
	at := tx.Channel.IndexedAt(ledger.WholeChannel)
	claim := func(ctx context.Context) error { return tx.Ledger.ClaimRepodata(ctx, ledger.WholeChannel, at) }
	if err := claim(ctx); err != nil {
		return false, err
	}
	want, err := tx.Ledger.RepodataContents(ctx, ledger.WholeChannel)
	stored, readErr := tx.Tree.ReadStored(ctx, layout.Channeldata, maxChanneldata)
	if err = cmp.Or(err, readErr); err != nil {
		return false, err
	}
	earlier := stored
	if digest.Hex(stored) != string(want) { // invariant 1
		earlier = nil
	}
	data, err := buildChanneldata(ctx, tx, earlier)
	if changed = !bytes.Equal(data, stored); err == nil && changed {
		err = tx.Store.Write(ctx, [][]store.File{{{Path: layout.Channeldata, Data: data, Replace: true}}}, claim)
	}
	if err != nil {
		return false, err
	}
	if repodata.IsOthersChanneldata(stored) {
		tx.Warnf("a %s that tufshard did not write is replaced, since channeldata_json is set", layout.Channeldata)
	}
	return changed, tx.Ledger.RepodataWritten(ctx, ledger.WholeChannel, at, []byte(digest.Hex(data)))
}

func buildChanneldata(ctx context.Context, tx *txn.Tx, earlier []byte) ([]byte, error) {
	var indexes []shard.Index
	for _, subdir := range slices.Sorted(maps.Keys(tx.Channel.Subdirs)) {
		index, err := Published(ctx, tx, subdir)
		if err != nil {
			return nil, err
		}
		index.Info.Subdir = subdir // even if it has no index yet
		indexes = append(indexes, index)
	}
	return repodata.Channeldata(ctx, indexes, func(ctx context.Context, subdir string, entry shard.Entry) (shard.Shard, error) {
		return readIndexed(ctx, tx, subdir, entry)
	}, earlier)
}
