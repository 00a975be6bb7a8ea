package queue

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json/v2"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/conda/attestation"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Parse turns a change's upload into the edit that Sign applies. If the upload
// is at fault, it fails the change and returns it.
func Parse(ctx context.Context, p *txn.Publisher, id int64) (refused *ledger.Change, err error) {
	found, err := p.Ledger.Whole(ctx, id)
	if err != nil || len(found) == 0 || !found[0].Waiting() || found[0].EditSize > 0 {
		return nil, err
	}
	change := found[0]
	edit, err := parseUpload(ctx, p, change)
	if errors.Is(err, fs.ErrNotExist) {
		if has, hasErr := p.Spool.Has(ctx, change.Spooled[0]); !has && hasErr == nil {
			err = fault.Input.Errorf("the service has lost the upload; send it again")
		}
	}
	if err == nil && change.State == ledger.Queued {
		err = release.SendLargeUploads(ctx, p, edit)
	}
	if IsUploadsFault(err) && ctx.Err() == nil {
		return refuseUpload(ctx, p, change, err)
	} else if err != nil {
		return nil, err
	}
	return nil, keepEdit(ctx, p, change, edit)
}

// IsUploadsFault reports whether an upload is to be refused. That leaves out a failing disk, which the readers also report as bad input.
func IsUploadsFault(err error) bool {
	_, isSystem := errors.AsType[syscall.Errno](err)
	return release.IsRefusal(err) && !isSystem
}

func refuseUpload(ctx context.Context, p *txn.Publisher, change ledger.Change, cause error) (*ledger.Change, error) {
	change.State, change.Outcome = ledger.Failed, Failure(cause).Marshal()
	failed, err := p.Ledger.Unparsable(ctx, change.ID, change.Outcome, time.Now())
	if !failed {
		return nil, err
	}
	Discard(ctx, p, change.Spooled...)
	return &change, err
}

// keepEdit leaves in the spool only what the edit needs.
func keepEdit(ctx context.Context, p *txn.Publisher, change ledger.Change, edit release.Edit) error {
	data, err := edit.Marshal()
	if err != nil {
		return err
	}
	kept, err := p.Ledger.Parsed(ctx, change.ID, data, edit.Spooled())
	switch {
	case err != nil || change.Kind == KindArchive: // the upload is the archive
	case kept:
		Discard(ctx, p, change.Spooled...)
	default:
		Discard(ctx, p, edit.Spooled()...)
	}
	return err
}

func parseUpload(ctx context.Context, p *txn.Publisher, change ledger.Change) (edit release.Edit, err error) {
	var asked Upload
	if err := json.Unmarshal(change.Request, &asked, json.RejectUnknownMembers(true)); err != nil || len(change.Spooled) != 1 {
		return edit, fmt.Errorf("change %d comes from a newer tufshard; upgrade this one", change.ID)
	}
	local, done, err := p.Spool.Fetch(ctx, change.Spooled)
	if err != nil {
		return edit, err
	}
	defer done()
	path := local(change.Spooled[0])
	switch change.Kind {
	case KindArchive:
		return parseArchive(ctx, change, asked, path)
	case KindSubmission:
		return parseSubmission(ctx, p, change.Name, asked, path)
	case KindRecords:
		file, err := os.Open(path)
		if err != nil {
			return edit, err
		}
		defer file.Close()
		return ParseRecords(ctx, change.Name, asked, file)
	}
	return edit, fmt.Errorf("change %d is of the unknown kind %q; upgrade tufshard", change.ID, change.Kind)
}

// checkInside is what makes a token's scope hold: the change was allowed for
// name, so that is all that the upload may hold.
func checkInside(name, found string) error {
	if found != name {
		return fault.Input.Errorf("the upload was sent for the package %s, and holds %s", name, found)
	}
	return nil
}

func checkRecords(name string, records ...shard.Record) error {
	for _, record := range records {
		if err := checkInside(name, record.Name()); err != nil {
			return err
		}
		if named, _ := layout.NameOfFile(record.FileName()); named != name {
			return fault.Input.Errorf("the file name %q does not parse to its package, %s", record.FileName(), name)
		}
	}
	return nil
}

// Addition is the edit that adds records to a subdir.
func Addition(subdir string, records shard.Shard, replace bool) release.Edit {
	return release.Edit{Subdir: subdir, Shard: zst.Compress(records.Marshal()), Replace: replace}
}

// ParseRecords turns a repodata.json of one package into an edit.
func ParseRecords(ctx context.Context, name string, asked Upload, content io.Reader) (release.Edit, error) {
	found, err := readRecords(ctx, name, asked.Subdir, content)
	return Addition(asked.Subdir, found, asked.Replace), err
}

func readRecords(ctx context.Context, name, subdir string, content io.Reader) (found shard.Shard, err error) {
	batch, err := ingest.ReadRepodata(ctx, "the upload", content, ingest.Options{Subdir: subdir})
	if err != nil {
		return found, err
	}
	defer batch.Close()
	for packages, err := range batch.Chunks() {
		if err != nil {
			return found, err
		}
		for _, pkg := range packages {
			if err := checkInside(name, pkg.Name); err != nil {
				return found, err
			}
			found = pkg.Shards[subdir]
		}
	}
	if len(found.Records)+len(found.Removed) == 0 {
		return found, fault.Input.Errorf("the upload holds no record")
	}
	return found, checkRecords(name, found.Records...)
}

func parseArchive(ctx context.Context, change ledger.Change, asked Upload, path string) (edit release.Edit, err error) {
	record, archive, err := ingest.ReadArchive(ctx, path, asked.File, ingest.Options{Subdir: asked.Subdir})
	if err == nil {
		err = checkRecords(change.Name, record)
	} else if asked.Repodata != nil && asked.Subdir != "" && IsUploadsFault(err) {
		// As on the command line, a file that has a record need not be one that tufshard can open.
		archive, err = hashFile(path, asked)
	}
	if err == nil && asked.Repodata != nil {
		archive.Indexed = false
		record, err = givenRecord(ctx, change, asked.Repodata, archive)
	}
	if err != nil {
		return edit, err
	}
	if own := ownSubdir(record); asked.OnlyOwnSubdir && own != "" && own != archive.Subdir {
		return edit, fault.Input.Errorf("%s was built for %.40q, and sent to %s", archive.FileName, own, archive.Subdir)
	}
	edit = Addition(archive.Subdir, shard.Shard{Records: []shard.Record{record}}, asked.Replace)
	edit.AddArchive(archive, change.Spooled[0])
	if asked.Attestations != nil {
		edit.Attestations, err = asked.Attestations, checkAttestations(asked.Attestations, archive)
	}
	return edit, err
}

func ownSubdir(r shard.Record) string { return string(record.Record(r).Fields().Get("subdir").Bytes()) }

func checkAttestations(given []byte, archive ingest.Archive) error {
	if !layout.MayBeAttested(archive.FileName) {
		return fault.Input.Errorf("only a .conda or .tar.bz2 file with a name of up to %d bytes can have an attestation", layout.MaxAttestedName)
	}
	bundles, err := attestation.Parse(given)
	if err == nil {
		err = bundles.CheckSubject(archive.FileName, archive.SHA256)
	}
	if err != nil {
		return fault.Input.Errorf("the attestation for %s is refused: %w", archive.FileName, err)
	}
	return nil
}

func hashFile(path string, asked Upload) (ingest.Archive, error) {
	file, err := os.Open(path)
	if err != nil {
		return ingest.Archive{}, err
	}
	defer file.Close()
	sum, size, err := digest.Of(file)
	return ingest.Archive{Subdir: asked.Subdir, FileName: asked.File, SHA256: sum, Size: size}, err
}

func givenRecord(ctx context.Context, change ledger.Change, repodata []byte, archive ingest.Archive) (shard.Record, error) {
	found, err := readRecords(ctx, change.Name, archive.Subdir, bytes.NewReader(repodata))
	if err != nil {
		return shard.Record{}, err
	}
	if len(found.Records) != 1 || len(found.Removed) > 0 || found.Records[0].FileName() != archive.FileName {
		return shard.Record{}, fault.Input.Errorf("the repodata that comes with %s must list just that file", archive.FileName)
	}
	record := found.Records[0]
	sum, _ := record.SHA256()
	if size, hasSize := record.Size(); sum != archive.SHA256 || hasSize && size != archive.Size {
		return record, fault.Input.Errorf("%s has %d bytes and the SHA-256 %x, and its record does not say so", archive.FileName, archive.Size, archive.SHA256)
	}
	return record, nil
}

func parseSubmission(ctx context.Context, p *txn.Publisher, name string, asked Upload, path string) (edit release.Edit, err error) {
	submission, err := owner.ReadSubmission(path)
	if IsUploadsFault(err) {
		return edit, fault.Input.Errorf("%s", strings.ReplaceAll(err.Error(), path, "the upload"))
	} else if err != nil {
		return edit, err
	}
	defer submission.Close()
	if err := checkInside(name, submission.Name); err != nil {
		return edit, err
	}
	spooled, err := p.Spool.Put(ctx, submission.Archives)
	if err != nil {
		return edit, err
	}
	edit = release.Edit{Release: new(submission.Release()), Replace: asked.Replace}
	for i, archive := range submission.Archives {
		edit.AddArchive(archive, spooled[i])
	}
	return edit, nil
}

// Upload is what a worker must know about an upload. The tags are the stored format.
type Upload struct {
	Subdir  string `json:"subdir,omitzero"`
	File    string `json:"file,omitzero"`
	Replace bool   `json:"replace,omitzero"`
	// Repodata gives an archive's record, in place of the one that would be made from it.
	Repodata []byte `json:"repodata,omitzero"`
	// Attestations is a Sigstore bundle about the archive, or an array of them.
	Attestations []byte `json:"attestations,omitzero"`
	// OnlyOwnSubdir refuses an archive that was built for another subdir than Subdir.
	OnlyOwnSubdir bool `json:"only_own_subdir,omitzero"`
}

// The kinds of change, beside release's actions and ledger.KindCommit. The values are stored.
const (
	KindArchive    = "archive"
	KindRecords    = "records"
	KindSubmission = "submission"
	KindUpdate     = release.KindUpdate
)

// Receive durably keeps an upload, where every host of the channel can reach it.
func Receive(ctx context.Context, p *txn.Publisher, content io.Reader) (spooled string, err error) {
	spooled = rand.Text()
	if err := p.Spool.Receive(ctx, spooled, content); err != nil {
		Discard(ctx, p, spooled)
		return "", err
	}
	return spooled, nil
}

// Discard drops uploads. What it cannot drop now, gc does later.
func Discard(ctx context.Context, p *txn.Publisher, spooled ...string) {
	_ = p.Spool.Drop(context.WithoutCancel(ctx), spooled)
}
