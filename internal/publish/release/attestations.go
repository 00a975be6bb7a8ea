package release

import (
	"context"
	"crypto/sha256"
	"maps"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/attestation"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// This file keeps an archive's attestations in step with its record. Each version
// of them has a file under its hash, which stays as long as the archive does. The
// copy of the newest has no hash to tell that it is outdated, so it never waits for gc.

// attest appends to the attestations of a file that the draft has.
func (d *draft) attest(ctx context.Context, key ledger.FileKey, more attestation.Bundles, replace bool) error {
	archive := layout.Archive(key.Subdir, key.FileName)
	if d.Config.BaseURL != "" {
		return fault.Input.Errorf("%s: attestations belong beside the archive, which this channel leaves to its base_url", archive)
	}
	source, err := d.source(ctx, key.Subdir)
	if err != nil {
		return err
	}
	states := statesOf(source)
	former, had := attestation.Of(states.records[key.FileName])
	var bundles attestation.Bundles
	if had {
		data, err := d.attestations(ctx, archive, former)
		if err != nil {
			return err
		}
		if bundles, err = attestation.Parse(data); err != nil && !replace && sha256.Sum256(more.Marshal()) != former {
			return fault.Input.Errorf("the earlier attestations of %s are lost; send all of them again, or overwrite the file to begin anew", archive)
		}
	}
	if bundles, err = bundles.Append(more); err != nil {
		return fault.Input.Errorf("%s: %w", archive, err)
	}
	data := bundles.Marshal()
	sum := sha256.Sum256(data)
	d.sidecars[layout.Attestations(archive, sum)], d.sidecars[layout.NewestAttestations(archive)] = data, data
	if sum == former {
		return nil
	}
	if d.report.Added == 0 {
		d.report.Replaced = 1
	}
	if states.records[key.FileName], err = attestation.Bind(states.records[key.FileName], sum); err != nil {
		return fault.Input.Errorf("%s: %w", archive, err)
	}
	return d.setSource(ctx, key.Subdir, shard.Shard{Records: slices.Collect(maps.Values(states.records)), Removed: source.Removed})
}

// followAttestations takes note of any change to a record, either of which may be zero.
func (d *draft) followAttestations(ctx context.Context, archive string, old, now shard.Record) error {
	former, had := attestation.Of(old)
	sum, has := attestation.Of(now)
	if sum == former || d.Config.BaseURL != "" {
		return nil
	}
	if had {
		data, err := d.attestations(ctx, archive, former)
		if err != nil {
			return err
		}
		d.Retire(layout.Package(d.name), versionsOf(archive, former, data)...)
		d.sidecars[layout.NewestAttestations(archive)] = nil
	}
	if !has {
		return nil
	}
	data, err := d.attestations(ctx, archive, sum)
	if data != nil {
		d.sidecars[layout.NewestAttestations(archive)] = data
	}
	return err
}

// attestations is readAttestations that also sees what the draft is going to write.
func (d *draft) attestations(ctx context.Context, archive string, sum [32]byte) ([]byte, error) {
	if data := d.sidecars[layout.Attestations(archive, sum)]; data != nil {
		return data, nil
	}
	return readAttestations(ctx, d.Tx, archive, sum)
}

// readAttestations returns nil for a file that is missing or altered (invariant 1).
func readAttestations(ctx context.Context, tx *txn.Tx, archive string, sum [32]byte) ([]byte, error) {
	data, err := tx.Tree.ReadUpTo(ctx, layout.Attestations(archive, sum), attestation.MaxSize)
	if err != nil || sha256.Sum256(data) != sum {
		return nil, err
	}
	return data, nil
}

// versionsOf lists a file of attestations, and those that it has grown from.
func versionsOf(archive string, sum [32]byte, data []byte) (paths []string) {
	bundles, _ := attestation.Parse(data) // if it is lost, so is its past
	for _, version := range append(bundles.Earlier(), sum) {
		paths = append(paths, layout.Attestations(archive, version))
	}
	return paths
}

// AttestationsOf lists the files under a hash that a published archive of a package needs.
func AttestationsOf(ctx context.Context, tx *txn.Tx, name string, key ledger.FileKey) ([]string, error) {
	source, err := sourceOf(ctx, tx, name, key.Subdir)
	record, _ := repodata.Record(source, key.FileName)
	sum, has := attestation.Of(record)
	if !has {
		return nil, err
	}
	archive := layout.Archive(key.Subdir, key.FileName)
	data, err := readAttestations(ctx, tx, archive, sum)
	return versionsOf(archive, sum, data), err
}

// writeSidecars owes the store the draft's attestations, each before its copy.
func (d *draft) writeSidecars() {
	var outdated []string
	for path, data := range d.sidecars {
		switch {
		case data == nil:
			outdated = append(outdated, path)
		case layout.ContentAddressed(path):
			d.Write(txn.PhaseArchives, path, data)
		default:
			d.Write(txn.PhaseContent, path, data)
		}
	}
	if len(outdated) > 0 {
		d.Commit.Pending.Deletes = append(d.Commit.Pending.Deletes, outdated)
	}
}
