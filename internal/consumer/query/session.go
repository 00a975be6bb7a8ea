// Package query answers questions about a whole verified channel, from the
// search index in the client's cache or else from shards. Begin with Search,
// WhoNeeds and Update.
//
// The index only saves work. It is used for a package only while that package's
// shard is the one that it was built from, so answers are the same without it.
package query

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"runtime"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/consumer/query/indexfile"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// AllSubdirs stands for every subdir of the channel in Options.Subdirs.
const AllSubdirs = "all"

// Options are common to Search, WhoNeeds and Update. Messages for the user go
// to the channel's Notify.
type Options struct {
	// Subdirs are read together with noarch. The default is this platform's.
	Subdirs []string
	// Refresh asks the server even about metadata that is within its max-age.
	Refresh bool
	// Progress, if set, is told how many of the shards to read have been read.
	Progress func(done, total int)
}

// session is one command's verified view of a channel.
type session struct {
	Options
	channel *channel.Channel
	view    *channel.View
	catalog *channel.Catalog
	files   []*indexfile.File
}

func begin(ctx context.Context, source *channel.Channel, options Options) (*session, error) {
	for _, subdir := range options.Subdirs {
		if err := layout.CheckSubdir(subdir); err != nil && subdir != AllSubdirs {
			return nil, fault.Input.Wrap(err)
		}
	}
	view, err := source.Refresh(ctx, channel.Plan{Revalidate: options.Refresh})
	if err != nil {
		return nil, err
	}
	signed, err := channel.OpenCatalog(ctx, view)
	if err != nil {
		return nil, err
	}
	return &session{Options: options, channel: source, view: signed.Repo.View, catalog: signed}, nil
}

func (s *session) close() {
	for _, file := range s.files {
		_ = file.Close()
	}
	s.files = nil
}

// subdirs returns those of the channel's that were asked for.
func (s *session) subdirs() []string {
	have, wanted := s.view.Description.Subdirs, s.Subdirs
	if slices.Contains(wanted, AllSubdirs) {
		return have
	}
	for _, subdir := range wanted {
		if !slices.Contains(have, subdir) {
			s.view.Notify("the channel has no %s; it has %s", subdir, strings.Join(have, ", "))
		}
	}
	if len(wanted) == 0 {
		wanted = []string{layout.SubdirOf(runtime.GOOS, runtime.GOARCH)}
	}
	return slices.DeleteFunc(slices.Clone(have), func(subdir string) bool {
		return subdir != layout.Noarch && !slices.Contains(wanted, subdir)
	})
}

// state names what decides a subdir's shards: the catalog's index, and who owns what.
func (s *session) state(subdir string) (string, error) {
	signed, err := s.catalog.Signed(subdir)
	owners := sha256.New()
	for _, name := range s.view.Owned() {
		_, _ = fmt.Fprintf(owners, "%s %x\n", name, s.view.Top.Targets.Signed.Targets[layout.Package(name).AnchorTarget()].Hashes["sha256"])
	}
	return fmt.Sprintf("%s %x", signed.Digest, owners.Sum(nil)), err
}

// disputed follows the state of an index for which an owner and the catalog
// disagreed. Either may have been late, so such an index is compared each time.
const disputed = " disputed"

var errMissing = errors.New("missing")

// open returns a subdir's index until close. An error continues "the index is".
func (s *session) open(subdir string) (*indexfile.File, error) {
	file, err := indexfile.Open(s.channel.SearchIndex(subdir, indexfile.SchemaVersion).Path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, errMissing
	case errors.Is(err, indexfile.ErrDamaged), errors.Is(err, indexfile.ErrSchema):
		return nil, err
	case err != nil:
		return nil, fmt.Errorf("unreadable: %w", err)
	}
	s.files = append(s.files, file)
	if file.ChannelID != s.channel.ID() || file.Subdir != subdir {
		return nil, fmt.Errorf("%w: it is of another channel or subdir", indexfile.ErrDamaged)
	}
	return file, nil
}

// catalogIndexIn is the catalog's index from when a file was built, or nil.
func catalogIndexIn(file *indexfile.File) *shard.Index {
	if file == nil {
		return nil
	}
	compressed, err := file.Catalog()
	if err != nil {
		return nil
	}
	index, err := shard.DecodeIndex(compressed)
	if err != nil {
		return nil
	}
	return &index
}

// records reads a verified shard.
func (s *session) records(ctx context.Context, subdir string, entry shard.Entry) ([]indexfile.Record, error) {
	records, _, err := s.catalog.Shard(ctx, subdir, entry)
	return indexfile.RecordsOf(records), err
}

func byName(entries []indexfile.Entry) map[string]*indexfile.Entry {
	named := make(map[string]*indexfile.Entry, len(entries))
	for i := range entries {
		named[entries[i].Name] = &entries[i]
	}
	return named
}
