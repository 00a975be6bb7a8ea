package channel

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// maxArchive limits an archive whose record gives no size.
const maxArchive = 16 << 30

// ArchiveBase is the URL under which a subdir's archives are. It has no credentials.
func (v *View) ArchiveBase(subdir string) string {
	if v.Description.BaseURL != "" {
		return layout.ArchiveBaseURL(v.Description.BaseURL, subdir)
	}
	return v.channel.sites[0].URL(subdir) + "/"
}

// Archive streams the archive of a verified record to a writer. It calls begin
// before each try, for a writer that is empty again. What was written is the
// archive only if the error is nil; pass none of it on before then.
func (v *View) Archive(ctx context.Context, subdir string, record shard.Record, begin func() (io.Writer, error)) error {
	if err := checkFetchable(subdir, record); err != nil {
		return err
	}
	sites, err := v.archiveSites()
	if err == nil {
		request := transport.Request{Path: layout.Archive(subdir, record.FileName()), Limit: maxArchive}
		if size, ok := record.Size(); ok {
			request.Limit = size
		}
		err = sites.Try(ctx, func(site *transport.Site, fresh bool) error {
			request.Fresh = fresh
			return site.Stream(ctx, request, func(body io.Reader) error {
				w, err := begin()
				if err != nil {
					return err
				}
				return copyArchive(w, body, record)
			})
		})
	}
	if err != nil {
		return fmt.Errorf("archive %s: %w", record.FileName(), err)
	}
	return nil
}

func checkFetchable(subdir string, record shard.Record) error {
	if err := errors.Join(layout.CheckSubdir(subdir), layout.CheckFileName(record.FileName())); err != nil {
		return fault.Verification.Wrap(err)
	}
	if _, ok := record.SHA256(); !ok {
		return fault.Verification.Errorf("archive %s refused: its record has no sha256; ask the publisher to add one", record.FileName())
	}
	return nil
}

// archiveSites puts base_url first. A mirror may hold the archives as well.
func (v *View) archiveSites() (transport.Mirrors, error) {
	sites := v.channel.sites
	switch {
	case v.channel.options.Offline:
		return nil, fault.Unavailable.Errorf("archives are not cached; download it without --offline")
	case v.Description.BaseURL == "":
		return sites, nil
	}
	base, err := sites[0].Sibling(v.Description.BaseURL)
	if err != nil {
		return nil, fault.Verification.Errorf("the channel's base_url is refused: %w", err)
	}
	return append(transport.Mirrors{base}, sites...), nil
}

func copyArchive(w io.Writer, body io.Reader, record shard.Record) error {
	hash := sha256.New()
	n, err := io.Copy(io.MultiWriter(hash, w), body)
	if err != nil {
		return err
	}
	if size, ok := record.Size(); ok && n != size {
		return fault.Verification.Errorf("it has %d bytes where its record has %d", n, size)
	}
	if want, _ := record.SHA256(); [32]byte(hash.Sum(nil)) != want {
		return fault.Verification.Errorf("its sha256 is %x where its record has %x", hash.Sum(nil), want)
	}
	return nil
}

// SaveArchive gives a file its name once it is verified. It leaves a file that
// is already right alone. progress, if set, gets the bytes written so far.
func (v *View) SaveArchive(ctx context.Context, subdir string, record shard.Record, name string, progress func(written int64)) (downloaded bool, err error) {
	if err := checkFetchable(subdir, record); err != nil || holds(name, record) {
		return false, err
	}
	partial := filepath.Join(filepath.Dir(name), fmt.Sprintf(".tufshard-%x.partial", rand.Uint64()))
	file, err := os.OpenFile(partial, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return false, err
	}
	defer os.Remove(partial)
	err = v.Archive(ctx, subdir, record, func() (io.Writer, error) {
		return &rewriter{file: file, progress: progress}, file.Truncate(0)
	})
	if err == nil {
		err = file.Sync()
	}
	if err = errors.Join(err, file.Close()); err != nil {
		return false, err
	}
	return true, os.Rename(partial, name)
}

func holds(name string, record shard.Record) bool {
	file, err := os.Open(name)
	if err != nil {
		return false
	}
	defer file.Close()
	return copyArchive(io.Discard, file, record) == nil
}

// rewriter writes a file from its start.
type rewriter struct {
	file     *os.File
	written  int64
	progress func(int64)
}

func (r *rewriter) Write(p []byte) (int, error) {
	n, err := r.file.WriteAt(p, r.written)
	if r.written += int64(n); r.progress != nil {
		r.progress(r.written)
	}
	return n, err
}
