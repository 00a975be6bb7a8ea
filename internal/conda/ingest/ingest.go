// Package ingest reads what an operator publishes: repodata, archives, folders
// and other channels. Begin with [Read], which checks all of it; a [Batch] then
// hands it on by name.
//
// folder.go and url.go find listings and archives, forms.go picks a listing that is whole,
// and listing.go decides its subdir. repodata.go, shards.go, runexports.go and archives.go
// read them, and add.go admits each record.
package ingest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/conda/installable"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Options may be left empty.
type Options struct {
	// Subdir is where a lone file or archive belongs, and picks one subdir of a channel.
	Subdir string
	// SkipInvalid lists bad records and archives in Batch.Skipped instead of
	// failing. Repodata that cannot be read to its end always fails.
	SkipInvalid bool
	// TempDir takes what does not fit in memory. The default is the system's.
	TempDir string
	// Now is the indexed_timestamp of records made from archives. The default is the clock.
	Now time.Time
	// Import takes a missing indexed_timestamp from timestamp, for a channel that is moved over.
	Import bool
	// SomeArchives says that ReadSubdir is given only some of the archives, so that none is missed.
	SomeArchives bool
	// Verbatim takes records as they are, even those that clients refuse, to rebuild a lost shard.
	Verbatim bool
	// Download fetches other channels, which cannot be read without it.
	Download Download

	memory int // overrides memoryLimit in tests
}

// Batch is checked input. Close it when done.
type Batch struct {
	Subdirs  map[string]Subdir
	Skipped  []Problem
	Warnings []string
	OddFiles []OddFile
	Records  int
	// LargestShard is about the most bytes that one name has in one subdir.
	LargestShard int

	store *recordStore
}

// Subdir is what the input says about a subdir as a whole.
type Subdir struct {
	Extra   []byte // as in shard.Info
	BaseURL string // where the input says its archives are
	Listed  bool   // repodata or an index gave it, not just archives
	// Blank names a listing with nothing in it, which says nothing of what the subdir lacks.
	Blank string
}

// Problem is something wrong with a file, or with one record in it.
type Problem struct {
	File   string `json:"file"`
	Record string `json:"record,omitempty"` // the file name that it would have been published under
	Cause  string `json:"cause"`
}

func (p Problem) String() string {
	if p.Record == "" || strings.EqualFold(p.Record, filepath.Base(p.File)) {
		return p.File + ": " + p.Cause
	}
	return fmt.Sprintf("%s: record %.230q: %s", p.File, p.Record, p.Cause)
}

// OddFile is a record whose file name does not give its package's name.
type OddFile = installable.File

// Package is all that the input has of one name.
type Package struct {
	Name     string
	Shards   map[string]shard.Shard // by subdir; records in the order of the input
	Archives []Archive
}

// Archive is a local file that matches its record.
type Archive struct {
	Subdir, FileName, Path string
	SHA256                 [32]byte
	Size                   int64
	Indexed                bool // the record was made from the archive, not listed
}

// Read reads and checks every input. Bad input is a fault.Input, and a channel
// that cannot be reached a fault.Unavailable.
func Read(ctx context.Context, inputs []string, options Options) (*Batch, error) {
	if err := layout.CheckSubdir(options.Subdir); options.Subdir != "" && err != nil {
		return nil, fault.Input.Wrap(err)
	}
	return newBatch(ctx, options, func(r *reader) error {
		for _, input := range inputs {
			if err := r.readInput(input); err != nil {
				return err
			}
		}
		return nil
	})
}

// ReadSubdir is Read for a folder of one subdir, as if it held only these files.
func ReadSubdir(ctx context.Context, dir string, files []string, options Options) (*Batch, error) {
	f := folder{path: dir}
	for _, file := range files {
		f.add(file)
	}
	return newBatch(ctx, options, func(r *reader) error { return r.readOneFolder(f, options.Subdir, false) })
}

// ReadRepodata is Read for one subdir's repodata that is not a file. name is for messages.
func ReadRepodata(ctx context.Context, name string, content io.Reader, options Options) (*Batch, error) {
	subdir := options.Subdir
	if err := layout.CheckSubdir(subdir); err != nil {
		return nil, fault.Input.Wrap(err)
	}
	return newBatch(ctx, options, func(r *reader) error {
		info, err := r.readRepodata(origin{name, subdir}, content)
		if err == nil && info.Subdir != "" && info.Subdir != subdir {
			return fault.Input.Errorf("%s is for %.80q, not %s", name, info.Subdir, subdir)
		}
		return err
	})
}

func newBatch(ctx context.Context, options Options, read func(*reader) error) (*Batch, error) {
	if options.Now.IsZero() {
		options.Now = time.Now()
	}
	batch := &Batch{Subdirs: map[string]Subdir{}, store: newRecordStore(options)}
	r := &reader{Options: options, ctx: ctx, batch: batch, work: newPipeline(ctx), listings: map[string]string{}}
	defer r.work.close()
	err := read(r)
	if err == nil {
		err = r.finish()
	}
	if err != nil {
		return nil, errors.Join(text.OneLine(err), batch.Close())
	}
	return batch, nil
}

// Close deletes the batch's temporary file.
func (b *Batch) Close() error { return b.store.streams.Close() }

// reader is the state of one Read. Only its calling goroutine changes it.
type reader struct {
	Options
	ctx    context.Context
	batch  *Batch
	work   *pipeline
	parser record.Parser
	files  []localFile // read last, since any input may list them
	mixed  []mixedFolder
	// listings has the last listing of each subdir, for messages.
	listings map[string]string
	removed  []removal // sorted in last, since any input may give their names
}

// finish does what had to wait for the last input.
func (r *reader) finish() error {
	if err := r.readArchives(); err != nil {
		return err
	}
	if err := r.warnOfMissingArchives(); err != nil {
		return err
	}
	r.batch.OddFiles = slices.DeleteFunc(r.batch.OddFiles, r.wasDropped)
	if err := r.placeRemoved(); err != nil {
		return err
	}
	r.batch.store.files = nil // only reading needs it
	return r.ctx.Err()
}

// Limits on what a batch has to say.
const (
	maxWarnings = 100
	maxSkipped  = 100_000
)

func (r *reader) warn(format string, args ...any) {
	if n := len(r.batch.Warnings); n < maxWarnings {
		r.batch.Warnings = append(r.batch.Warnings, text.Line(fmt.Sprintf(format, args...)))
	} else if n == maxWarnings {
		r.batch.Warnings = append(r.batch.Warnings, "more warnings about the input are not shown")
	}
}

// reject fails, or notes the problem if the rest is to be published anyway.
func (r *reader) reject(file, record string, cause error) error {
	problem := Problem{file, fmt.Sprintf("%.230s", record), fmt.Sprintf("%.600s", cause)}
	if !r.SkipInvalid {
		return fault.Input.Errorf("%s; correct it, or leave it out with --skip-invalid", problem)
	}
	if r.batch.Skipped = append(r.batch.Skipped, problem); len(r.batch.Skipped) > maxSkipped {
		return fault.Input.Errorf("more than %d records are invalid, which is too many to skip; the first is %s", maxSkipped, r.batch.Skipped[0])
	}
	return nil
}
