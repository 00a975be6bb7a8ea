package audit

import (
	"cmp"
	"context"
	"errors"
	"io"

	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/attestation"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/internal/reader/transport"
)

// checkAttestations holds both files of an archive's attestations to the hash in its record. It checks no Sigstore signature.
func (in *inspector) checkAttestations(ctx context.Context, site *transport.Site, a archive) {
	if a.attestations == [32]byte{} {
		return
	}
	for _, path := range []string{layout.Attestations(a.path, a.attestations), layout.NewestAttestations(a.path)} {
		var sum [32]byte
		err := in.ask(func() error {
			return site.Stream(ctx, transport.Request{Path: path, Limit: attestation.MaxSize}, func(body io.Reader) (err error) {
				sum, _, err = digest.Of(body)
				return err
			})
		})
		if err == nil && sum == a.attestations {
			continue
		}
		f := in.failure(path, "", cmp.Or(err, errors.New("its SHA-256 is not that of its record")))
		// A record that came from another channel has the hash without the files, and no client trusts the copy.
		if f.Severity == finding.Damage && (f.Kind == finding.Missing || !layout.ContentAddressed(path)) {
			f.Severity = finding.Hint
		}
		if f.Severity != finding.Unreachable {
			f.Message += "; upload the archive again with its attestations"
		}
		in.Add(f)
		return
	}
}
