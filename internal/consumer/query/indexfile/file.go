// Package indexfile writes and reads the search index of one subdir: its
// records and their reverse dependencies, laid out as schema/index.fbs says.
// Begin at Open, or at NewWriter.
//
// A reader maps the file and checks each block as it uses it, so damage is an
// error of kind ErrDamaged, and never a crash or a wrong record. The checksums
// are against accidents: like the trusted state beside it, the file is only as
// safe as the user's cache.
package indexfile

import (
	"bytes"
	"fmt"
	"slices"
	"time"

	"github.com/tufshard/tufshard/internal/conda/matchspec"
	"github.com/tufshard/tufshard/internal/consumer/query/indexfile/schema"
)

// Stamp says what an index was built from.
type Stamp struct {
	ChannelID, Subdir string
	// State names the signed metadata that the records reflect.
	State string
	// Expires is when that metadata does, in whole seconds.
	Expires time.Time
}

// File is an open index. It is safe for concurrent use until Close.
type File struct {
	Stamp
	mapped               *mapping
	catalog              block
	packages, dependents table
}

// Open maps a file and reads only its root.
func Open(path string) (*File, error) {
	mapped, err := mapFile(path)
	if err != nil {
		return nil, err
	}
	f := &File{mapped: mapped}
	if err := f.readRoot(); err != nil {
		_ = f.Close()
		return nil, err
	}
	return f, nil
}

// Close unmaps the file. What was read from it stays valid.
func (f *File) Close() error { return f.mapped.data.Unmap() }

func (f *File) readRoot() error {
	head, err := f.mapped.copyOut(0, headerSize)
	switch {
	case err != nil:
		return err
	case !bytes.HasPrefix(head, []byte(magic)):
		return fmt.Errorf("%w: it does not start like an index", ErrDamaged)
	case !bytes.Equal(head, header()):
		return ErrSchema
	}
	trailer, err := f.mapped.copyOut(f.mapped.size()-trailerSize, trailerSize)
	if err != nil {
		return err
	}
	f.Stamp, err = decode(f, parseTrailer(trailer), func(data []byte) Stamp {
		root := schema.GetRootAsRoot(data, 0)
		f.catalog = blockOf(root.Catalog(nil))
		f.packages = table{f, entriesOf(root.PackagesLength(), root.Packages)}
		f.dependents = table{f, entriesOf(root.DependentsLength(), root.Dependents)}
		return Stamp{text(root.ChannelId()), text(root.Subdir()), text(root.State()), time.Unix(root.Expires(), 0)}
	})
	return err
}

// Catalog returns the bytes that Writer.Finish was given.
func (f *File) Catalog() ([]byte, error) { return f.read(f.catalog) }

// Packages returns the entries whose names match, in order. A nil spec matches all.
func (f *File) Packages(spec *matchspec.Spec) ([]Entry, error) { return f.packages.named(spec) }

// Dependents returns, in order, the packages with a dependency on one of the
// spec's names for which need holds. The entries remember those dependencies.
func (f *File) Dependents(spec *matchspec.Spec, need func(dependency string) bool) ([]Entry, error) {
	names, err := f.dependents.named(spec)
	if err != nil {
		return nil, err
	}
	needs := make([][]uint32, len(f.packages.pages)*pageSize)
	for _, name := range names {
		_, err := decode(f, name.block, func(data []byte) (done struct{}) {
			dependents, group := schema.GetRootAsDependents(data, 0), new(schema.Group)
			for i := range dependents.SpecsLength() {
				if dependents.Specs(group, i); need(text(group.Name())) {
					for j := range group.MembersLength() / 2 {
						dependent := group.Members(2 * j)
						needs[dependent] = append(needs[dependent], group.Members(2*j+1))
					}
				}
			}
			return done
		})
		if err != nil {
			return nil, err
		}
	}
	return f.packages.needing(needs)
}

// Check reads every block.
func (f *File) Check() error {
	packages, err := f.packages.named(nil)
	if err != nil {
		return err
	}
	dependents, err := f.dependents.named(nil)
	if err != nil {
		return err
	}
	for _, entry := range slices.Concat(packages, dependents, []Entry{{block: f.catalog}}) {
		for _, b := range []block{entry.block, entry.details} {
			if _, err := f.read(b); err != nil {
				return err
			}
		}
	}
	return nil
}
