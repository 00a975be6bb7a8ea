package channel

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/tufshard/tufshard/internal/base/atomicfile"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// maxArchive limits an archive whose record gives no size.
const maxArchive = 16 << 30

// ArchiveBase is the URL under which a subdir's archives are. It has no credentials.
func (v *View) ArchiveBase(subdir string) string {
	if v.Description.BaseURL != "" {
		return layout.ArchiveBaseURL(v.Description.BaseURL, subdir)
	}
	return v.channel.places.Sites[0].URL(subdir) + "/"
}

// Archive streams the archive of a verified record to a writer. It calls begin
// before each try, for a writer that is empty again. What was written is the
// archive only if the error is nil; pass none of it on before then.
func (v *View) Archive(ctx context.Context, subdir string, record shard.Record, begin func() (io.Writer, error)) error {
	if err := checkFetchable(subdir, record); err != nil {
		return err
	}
	limit, sized := record.Size()
	if !sized {
		limit = maxArchive
	}
	verdict := errNothingAccepted
	err := v.supplier.Archive(ctx, v.Description.BaseURL, layout.Archive(subdir, record.FileName()), limit, func(body io.Reader) error {
		var w io.Writer
		if w, verdict = begin(); verdict == nil {
			verdict = checkArchive(w, body, record)
		}
		return verdict
	})
	if err = cmp.Or(err, verdict); err != nil {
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

// SaveArchive gives a file its name once it is verified. It leaves a file that
// is already right alone. progress, if set, gets the bytes written so far.
func (v *View) SaveArchive(ctx context.Context, subdir string, record shard.Record, name string, progress func(written int64)) (downloaded bool, err error) {
	if err := checkFetchable(subdir, record); err != nil || holds(name, record) {
		return false, err
	}
	file, err := atomicfile.Create(name, atomicfile.Options{Durable: true})
	if err != nil {
		return false, err
	}
	defer file.Discard()
	err = v.Archive(ctx, subdir, record, func() (io.Writer, error) {
		return &rewriter{file: file.File, progress: progress}, file.Truncate(0)
	})
	if err != nil {
		return false, err
	}
	return true, file.Commit()
}

func holds(name string, record shard.Record) bool {
	file, err := os.Open(name)
	if err != nil {
		return false
	}
	defer file.Close()
	return checkArchive(io.Discard, file, record) == nil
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
