package mirror

import (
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
