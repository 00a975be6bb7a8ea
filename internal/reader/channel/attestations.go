package channel

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"io"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/attestation"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Attestations returns the file that a verified record names by attestation.Of. Their own signatures are not checked.
func (v *View) Attestations(ctx context.Context, subdir string, record shard.Record) (data []byte, _ error) {
	want, _ := attestation.Of(record)
	if err := checkFetchable(subdir, record); err != nil {
		return nil, err
	}
	verdict := errNothingAccepted
	path := layout.Attestations(layout.Archive(subdir, record.FileName()), want)
	err := v.supplier.Archive(ctx, v.Description.BaseURL, path, attestation.MaxSize, func(body io.Reader) error {
		if data, verdict = io.ReadAll(body); verdict == nil && sha256.Sum256(data) != want {
			verdict = fault.Verification.Errorf("their sha256 is %x where the record has %x", sha256.Sum256(data), want)
		}
		return verdict
	})
	if err = cmp.Or(err, verdict); err != nil {
		return nil, fmt.Errorf("the attestations of %s: %w", record.FileName(), err)
	}
	return data, nil
}
