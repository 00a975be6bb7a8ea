package mirror

import (
	"context"
	"errors"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/attestation"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/state/store"
)

// copyAttestations writes those that a record names, and then their copy without a hash.
func (r *run) copyAttestations(ctx context.Context, c *change, a archive) error {
	sum, attested := attestation.Of(a.record)
	if !attested {
		return nil
	}
	paths := []string{layout.Attestations(a.path(), sum), layout.NewestAttestations(a.path())}
	var lacking []string
	for _, path := range paths {
		if present, err := r.dest.holds(ctx, path, sum); err != nil {
			return err
		} else if present {
			r.dest.markLive(path)
		} else {
			lacking = append(lacking, path)
		}
	}
	if lacking == nil {
		return nil
	}
	data, err := r.view.Attestations(ctx, a.subdir, a.record)
	if transport.Missing(err) && !errors.Is(err, fault.Verification) {
		// A record that came from another channel keeps its hash. Clients that want the file fail here as they do upstream.
		r.view.Notify("%s is not copied, since upstream lacks it", paths[0])
		return nil
	} else if err != nil {
		return err
	}
	var phases [][]store.File
	for _, path := range lacking {
		r.dest.markLive(path)
		phases = append(phases, []store.File{{Path: path, Data: data, Replace: r.dest.has(path)}})
	}
	return r.dest.write(ctx, phases, c.guarded()...)
}

// outdatedAttestations returns the copy without a hash, if it would be taken for that of a record which has none.
func (r *run) outdatedAttestations(a archive) []string {
	newest := layout.NewestAttestations(a.path())
	if _, attested := attestation.Of(a.record); attested || !r.dest.has(newest) || !layout.IsAttestations(newest) {
		return nil
	}
	return []string{newest}
}

// isNeeded adds the earlier attestations of an archive that is needed, which clients with an older record ask for.
func (d *destination) isNeeded(file string) bool {
	archive, hashed, _ := layout.Attested(file)
	return d.live[file] || hashed && d.live[archive]
}
