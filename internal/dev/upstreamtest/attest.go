package upstreamtest

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"path"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/archive/archivetest"
	"github.com/tufshard/tufshard/internal/publish/queue"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

// Attest uploads a published archive again with a signer's attestation, and returns the path of all that it then has.
func (u *Upstream) Attest(archive, signer string) (attestations string) {
	ctx, content, file := u.t.Context(), u.File(archive), path.Base(archive)
	spooled, err := queue.Receive(ctx, u.Publisher, bytes.NewReader(content))
	u.check(err)
	request, err := json.Marshal(queue.Upload{File: file, Attestations: []byte(archivetest.Attestation(file, content, signer))})
	u.check(err)
	change, err := u.Ledger.Enqueue(ctx, ledger.Change{
		State: ledger.Queued, Kind: queue.KindArchive, Name: layout.Namesake(file), Accepted: u.Now(), Request: request, Spooled: []string{spooled},
	})
	u.check(err)
	_, err = queue.Parse(ctx, u.Publisher, change.ID)
	u.check(err)
	_, err = queue.Sign(ctx, u.Publisher)
	u.check(cmp.Or(err, release.Finish(ctx, u.Publisher)))
	return layout.Attestations(archive, sha256.Sum256(u.File(layout.NewestAttestations(archive))))
}
