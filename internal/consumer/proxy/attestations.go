package proxy

import (
	"context"
	"encoding/hex"
	"os"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/attestation"
)

// findAttestations serves only those that the archive's record names today, since nothing signs the earlier ones.
func (s *subdirState) findAttestations(ctx context.Context, file string) (resource, error) {
	archive, hashed, _ := layout.Attested(file)
	record, err := s.recordFor(ctx, archive)
	if err != nil {
		return resource{}, err
	}
	sum, attested := attestation.Of(record)
	if !attested || hashed && file != layout.Attestations(archive, sum) {
		return resource{}, errAbsent
	}
	found := s.proxy.files.resource(hex.EncodeToString(sum[:]), -1, func(to *os.File) error {
		data, err := s.view.Attestations(s.proxy.ctx, s.subdir, record)
		if err == nil {
			_, err = to.Write(data)
		}
		return err
	})
	found.immutable = hashed
	return found, nil
}
