package indexfile

import (
	"bufio"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	flatbuffers "github.com/google/flatbuffers/go"

	"github.com/tufshard/tufshard/internal/consumer/query/indexfile/schema"
)

// Writer streams an index. It holds only the names and the reverse dependencies.
type Writer struct {
	// Records counts what was added.
	Records int

	out      *bufio.Writer // keeps the first error
	size     uint64
	packages []Entry
	neededBy map[string]*[]uint32
}

// NewWriter starts a file.
func NewWriter(out io.Writer) *Writer {
	w := &Writer{out: bufio.NewWriterSize(out, 1<<20), neededBy: map[string]*[]uint32{}}
	w.write(header())
	return w
}

// Add appends a package. Names must come in rising order.
func (w *Writer) Add(name string, shard [32]byte, p Encoded) error {
	position := len(w.packages)
	if position > 0 && w.packages[position-1].Name >= name {
		return fmt.Errorf("package %s is out of order", name)
	}
	for i, spec := range p.needs {
		dependents := w.neededBy[spec]
		if dependents == nil {
			dependents = new([]uint32)
			w.neededBy[strings.Clone(spec)] = dependents // not to pin the whole block
		}
		*dependents = append(*dependents, uint32(position), uint32(i))
	}
	w.packages = append(w.packages, Entry{Name: name, Shard: shard, Records: p.records, block: w.write(p.summary), details: w.write(p.details)})
	w.Records += p.records
	_, err := w.out.Write(nil)
	return err
}

// Finish completes the file, and stores catalog for File.Catalog.
func (w *Writer) Finish(stamp Stamp, catalog []byte) error {
	catalogBlock := w.write(catalog)
	b := builder{flatbuffers.NewBuilder(0)}
	packages, dependents := b.entries(w.writePages(w.packages)), b.entries(w.writePages(w.writeDependents()))
	channel, subdir, state := b.text(stamp.ChannelID), b.text(stamp.Subdir), b.text(stamp.State)
	schema.RootStart(b.Builder)
	schema.RootAddCatalog(b.Builder, catalogBlock.create(b.Builder))
	schema.RootAddExpires(b.Builder, stamp.Expires.Unix())
	schema.RootAddChannelId(b.Builder, channel)
	schema.RootAddSubdir(b.Builder, subdir)
	schema.RootAddState(b.Builder, state)
	schema.RootAddPackages(b.Builder, packages)
	schema.RootAddDependents(b.Builder, dependents)
	w.write(w.write(b.finish(schema.RootEnd(b.Builder))).trailer())
	return w.out.Flush()
}

func (w *Writer) write(data []byte) block {
	written := block{w.size, uint32(len(data)), checksum(data)}
	_, _ = w.out.Write(data) // Add and Finish report the error
	w.size += uint64(len(data))
	return written
}

func (w *Writer) writePages(entries []Entry) (pages []Entry) {
	b := builder{flatbuffers.NewBuilder(0)}
	for page := range slices.Chunk(entries, pageSize) {
		b.Reset()
		stored := b.entries(page)
		schema.PageStart(b.Builder)
		schema.PageAddEntries(b.Builder, stored)
		pages = append(pages, Entry{Name: page[0].Name, block: w.write(b.finish(schema.PageEnd(b.Builder)))})
	}
	return pages
}

func (w *Writer) writeDependents() (names []Entry) {
	specsOf := map[string][]string{}
	for spec := range w.neededBy {
		if name, _ := NameNeeded(spec); name != "" {
			specsOf[name] = append(specsOf[name], spec)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(specsOf)) {
		b, specs := builder{flatbuffers.NewBuilder(256)}, specsOf[name]
		slices.Sort(specs)
		groups := b.offsets(list(len(specs), func(i int) offset { return b.group(specs[i], *w.neededBy[specs[i]]) }))
		schema.DependentsStart(b.Builder)
		schema.DependentsAddSpecs(b.Builder, groups)
		names = append(names, Entry{Name: name, block: w.write(b.finish(schema.DependentsEnd(b.Builder)))})
	}
	return names
}
