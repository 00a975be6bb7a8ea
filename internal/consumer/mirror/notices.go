package mirror

import (
	"bytes"
	"context"
	"fmt"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/state/store"
)

// writeNotices takes notices.json from the catalog, since upstream's own file is unsigned.
func (r *run) writeNotices(ctx context.Context) error {
	signed, err := r.catalog.Notices()
	if err != nil {
		return r.tolerate(fmt.Errorf("%w; so %s is left as it was", err, layout.Notices))
	}
	if len(signed) == 0 {
		// A revocation takes back a thief's notices. A file that no run has written is not the mirror's.
		if !r.dest.state.Notices || !r.dest.has(layout.Notices) {
			return nil
		}
		if err := r.dest.checkUnchanged(ctx, []layout.Repo{layout.Catalog}); err != nil {
			return err
		}
		return r.delete(ctx, []string{layout.Notices})
	}
	var files []store.File
	if err := r.dest.need(ctx, &files, layout.Notices, signed); err != nil {
		return err
	}
	return r.dest.write(ctx, [][]store.File{files}, layout.Catalog)
}

// ownNotices is where the mirror's operator finds their notices.json once the channel signs one.
const ownNotices = "notices.unsigned.json"

// claimNotices notes that notices.json is now the mirror's to write, and first sets aside any other.
func (r *run) claimNotices(ctx context.Context) error {
	const maxOwn = 64 << 20
	signed, _ := r.catalog.Notices() // writeNotices reports it
	if r.dest.state.Notices || len(signed) == 0 {
		return nil
	}
	own, err := r.dest.read(ctx, layout.Notices, maxOwn)
	if err == nil && len(own) > 0 && !bytes.Equal(own, signed) {
		r.view.Notify("the channel now signs notices, so the copy's own " + layout.Notices + " moves to " + ownNotices)
		err = r.dest.write(ctx, [][]store.File{{{Path: ownNotices, Data: own, Replace: true}}})
	}
	r.dest.state.Notices = err == nil
	return err
}
