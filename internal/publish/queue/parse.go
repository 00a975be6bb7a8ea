package service

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json/v2"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// parse turns an upload into the edit that the publisher applies, or fails its change.
func (c *channel) parse(ctx context.Context, id int64) error {
	found, err := c.ledger.Whole(ctx, id)
	if err != nil || len(found) == 0 || !found[0].Waiting() || found[0].EditSize > 0 {
		return err
	}
	change := found[0]
	defer c.arrived.send()
	defer c.progressed.send()
	edit, err := c.parseUpload(ctx, change)
	if errors.Is(err, fs.ErrNotExist) && !c.publisher.HasReceived(ctx, change.Spooled[0]) {
		err = fault.Input.Errorf("the service has lost the upload; send it again")
	}
	if isUploadsFault(err) && ctx.Err() == nil {
		return c.refuseUpload(ctx, change, err)
	} else if err != nil {
		return err
	}
	return c.keepEdit(ctx, change, edit)
}

// isUploadsFault leaves out a failing disk, which the readers also report as bad input.
func isUploadsFault(err error) bool {
	_, isSystem := errors.AsType[syscall.Errno](err)
	return publish.IsRefusal(err) && !isSystem
}

func (c *channel) refuseUpload(ctx context.Context, change ledger.Change, cause error) error {
	change.State, change.Outcome = ledger.Failed, publish.Failure(cause).Marshal()
	failed, err := c.ledger.Unparsable(ctx, change.ID, change.Outcome, time.Now())
	if failed {
		c.publisher.Discard(ctx, change.Spooled...)
		c.noteSettled(change)
	}
	return err
}

// keepEdit leaves in the spool only what the edit needs.
func (c *channel) keepEdit(ctx context.Context, change ledger.Change, edit publish.Edit) error {
	data, err := edit.Marshal()
	if err != nil {
		return err
	}
	kept, err := c.ledger.Parsed(ctx, change.ID, data, edit.Spooled())
	switch {
	case err != nil || change.Kind == kindArchive: // the upload is the archive
	case kept:
		c.publisher.Discard(ctx, change.Spooled...)
	default:
		c.publisher.Discard(ctx, edit.Spooled()...)
	}
	return err
}

func (c *channel) parseUpload(ctx context.Context, change ledger.Change) (edit publish.Edit, err error) {
	var asked request
	if err := json.Unmarshal(change.Request, &asked, json.RejectUnknownMembers(true)); err != nil || len(change.Spooled) != 1 {
		return edit, fmt.Errorf("change %d comes from a newer tufshard; upgrade this one", change.ID)
	}
	path, release, err := c.publisher.Received(ctx, change.Spooled[0])
	if err != nil {
		return edit, err
	}
	defer release()
	switch change.Kind {
	case kindArchive:
		return parseArchive(ctx, change, asked, path)
	case kindSubmission:
		return c.parseSubmission(ctx, change.Name, asked, path)
	case kindRecords:
		file, err := os.Open(path)
		if err != nil {
			return edit, err
		}
		defer file.Close()
		return parseRecords(ctx, change.Name, asked, file)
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

func addition(subdir string, records shard.Shard, replace bool) publish.Edit {
	return publish.Edit{Subdir: subdir, Shard: zst.Compress(records.Marshal()), Replace: replace}
}

func parseRecords(ctx context.Context, name string, asked request, content io.Reader) (publish.Edit, error) {
	found, err := readRecords(ctx, name, asked.Subdir, content)
	return addition(asked.Subdir, found, asked.Replace), err
}

func readRecords(ctx context.Context, name, subdir string, content io.Reader) (found shard.Shard, err error) {
	batch, err := ingest.ReadRepodata(ctx, "the upload", subdir, content)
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

func parseArchive(ctx context.Context, change ledger.Change, asked request, path string) (edit publish.Edit, err error) {
	record, archive, err := ingest.ReadArchive(ctx, path, asked.File, ingest.Options{Subdir: asked.Subdir, Now: change.Accepted})
	if err == nil {
		err = checkRecords(change.Name, record)
	} else if asked.Repodata != nil && asked.Subdir != "" && isUploadsFault(err) {
		// As on the command line, a file that has a record need not be one that tufshard can open.
		archive, err = hashFile(path, asked)
	}
	if err == nil && asked.Repodata != nil {
		archive.Indexed = false
		record, err = givenRecord(ctx, change.Name, asked.Repodata, archive)
	}
	if err != nil {
		return edit, err
	}
	edit = addition(archive.Subdir, shard.Shard{Records: []shard.Record{record}}, asked.Replace)
	edit.AddArchive(archive, change.Spooled[0])
	return edit, nil
}

func hashFile(path string, asked request) (ingest.Archive, error) {
	file, err := os.Open(path)
	if err != nil {
		return ingest.Archive{}, err
	}
	defer file.Close()
	hash := sha256.New()
	size, err := io.Copy(hash, file)
	return ingest.Archive{Subdir: asked.Subdir, FileName: asked.File, SHA256: [32]byte(hash.Sum(nil)), Size: size}, err
}

func givenRecord(ctx context.Context, name string, repodata []byte, archive ingest.Archive) (shard.Record, error) {
	found, err := readRecords(ctx, name, archive.Subdir, bytes.NewReader(repodata))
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

func (c *channel) parseSubmission(ctx context.Context, name string, asked request, path string) (edit publish.Edit, err error) {
	submission, err := owner.ReadSubmission(path)
	if isUploadsFault(err) {
		return edit, fault.Input.Errorf("%s", strings.ReplaceAll(err.Error(), path, "the upload"))
	} else if err != nil {
		return edit, err
	}
	defer submission.Close()
	if err := checkInside(name, submission.Name); err != nil {
		return edit, err
	}
	spooled, err := c.publisher.ReceiveArchives(ctx, submission.Archives)
	if err != nil {
		return edit, err
	}
	edit = publish.Edit{Release: new(submission.Release()), Replace: asked.Replace}
	for i, archive := range submission.Archives {
		edit.AddArchive(archive, spooled[i])
	}
	return edit, nil
}
