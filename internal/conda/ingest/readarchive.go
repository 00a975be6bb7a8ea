package ingest

import (
	"cmp"
	"context"
	"crypto/md5"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"io"
	"os"
	"sync"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/conda/archive"
	"github.com/tufshard/tufshard/internal/conda/attestation"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// MaxArchiveSize limits one archive.
const MaxArchiveSize = 32 << 30

const runExportsJSON = "info/run_exports.json"

// buildFields describe the machine that built a package. conda-index leaves them out.
var buildFields = []string{"arch", "platform", "has_prefix", "mtime", "ucs", "requires_features",
	"binstar", "target-triplet", "machine", "operatingsystem"}

// ReadArchive makes the record of the archive at path, which is to be published
// as fileName. It uses options.Now, and options.Subdir before the archive's own.
func ReadArchive(ctx context.Context, path, fileName string, options Options) (shard.Record, Archive, error) {
	if options.Now.IsZero() {
		options.Now = time.Now()
	}
	file := Archive{Subdir: options.Subdir, FileName: lowerExtension(fileName), Path: path}
	r, err := options.indexArchive(ctx, new(record.Parser), &file)
	if ctx.Err() != nil {
		return shard.Record{}, Archive{}, ctx.Err()
	}
	if err != nil {
		return shard.Record{}, Archive{}, fault.Input.Errorf("%.230q: %w", fileName, err)
	}
	return shard.Record(r), file, nil
}

// lowerExtension spells an archive's extension as clients expect it.
func lowerExtension(fileName string) string {
	extension := archive.Extension(fileName)
	return fileName[:len(fileName)-len(extension)] + extension
}

// indexArchive fills in the rest of a, and returns its record.
func (o *Options) indexArchive(ctx context.Context, parser *record.Parser, a *Archive) (r record.Record, err error) {
	if err := layout.CheckFileName(a.FileName); err != nil {
		return r, err
	}
	file, content, err := openArchive(a)
	if err != nil {
		return r, err
	}
	defer file.Close()
	index, exports, err := readMetadata(ctx, content, a.FileName)
	if err != nil {
		return r, err
	}
	if a.Subdir, err = subdirOfArchive(a.Subdir, index); err != nil {
		return r, err
	}
	md5Sum := md5.New() // conda records it; nothing here trusts it
	if err := hashArchive(ctx, content, a, md5Sum); err != nil {
		return r, err
	}
	fields := index.ToMap()
	for _, key := range buildFields {
		delete(fields, key)
	}
	delete(fields, attestation.Field) // only the channel knows what it keeps
	fields["md5"], fields["sha256"] = msgpack.AppendDigest(nil, md5Sum.Sum(nil)), msgpack.AppendDigest(nil, a.SHA256[:])
	fields["size"], fields[runExports], fields[indexedTimestamp] = msgpack.AppendInt(nil, a.Size), exports, msgpack.AppendInt(nil, o.Now.UnixMilli())
	if o.Import {
		delete(fields, indexedTimestamp)
	}
	a.Indexed = true
	if r, err = parser.FromMsgpack(record.Place{Key: a.FileName}, record.AppendMembers(nil, fields)); err != nil {
		return r, fmt.Errorf("its metadata is invalid: %w", err)
	}
	return o.prepare(parser, r)
}

// openArchive sets a.Size.
func openArchive(a *Archive) (*os.File, *io.SectionReader, error) {
	info, err := os.Stat(a.Path)
	switch {
	case err != nil:
		return nil, nil, err
	case !info.Mode().IsRegular():
		return nil, nil, errors.New("it is not a regular file")
	case info.Size() > MaxArchiveSize:
		return nil, nil, fmt.Errorf("it is over the limit of %d bytes", int64(MaxArchiveSize))
	}
	file, err := os.Open(a.Path)
	a.Size = info.Size()
	return file, io.NewSectionReader(file, 0, a.Size), err
}

func readMetadata(ctx context.Context, content *io.SectionReader, fileName string) (index, exports msgpack.Value, err error) {
	found := map[string]msgpack.Value{}
	err = archive.Walk(content, fileName, archive.Search{
		Part: archive.Info,
		Visit: func(name string, content io.Reader) (done bool, err error) {
			if name != archive.IndexJSON && name != runExportsJSON || found[name] != nil {
				return false, ctx.Err()
			}
			text, err := text.ReadAll(content, record.MaxSize)
			if err == nil {
				found[name], err = new(msgpack.Builder).FromJSON(text)
			}
			if err != nil {
				return false, fmt.Errorf("%s: %w", name, err)
			}
			return len(found) == 2, nil
		},
	})
	index, exports = found[archive.IndexJSON], found[runExportsJSON]
	switch {
	case err != nil:
	case index == nil:
		err = errors.New("it has no " + archive.IndexJSON)
	case index.Kind() != msgpack.Map:
		err = errors.New(archive.IndexJSON + " is not a JSON object")
	case exports == nil:
		exports = msgpack.AppendMap(nil, 0) // known to be none, unlike an absent field (CEP 21)
	}
	return index, exports, err
}

func subdirOfArchive(given string, index msgpack.Value) (string, error) {
	own := string(index.Get("subdir").Bytes())
	switch noarch := index.Get("noarch"); {
	case given != "":
		return given, layout.CheckSubdir(given)
	case own != "":
		return own, layout.CheckSubdir(own)
	case noarch.Bool() || len(noarch.Bytes()) > 0:
		return layout.Noarch, nil
	}
	// Packages from before 2015 give only platform and arch.
	arch := string(index.Get("arch").Bytes())
	arch = cmp.Or(map[string]string{"x86": "32", "x86_64": "64"}[arch], arch)
	if subdir := string(index.Get("platform").Bytes()) + "-" + arch; layout.IsPlatform(subdir) {
		return subdir, nil
	}
	return "", errors.New("it does not say which subdir it is for, so it needs --subdir")
}

var hashBuffers = sync.Pool{New: func() any { return new([256 << 10]byte) }}

// hashArchive sets a.SHA256, and feeds the other hashes on the way.
func hashArchive(ctx context.Context, content *io.SectionReader, a *Archive, others ...hash.Hash) error {
	buffer := hashBuffers.Get().(*[256 << 10]byte)
	defer hashBuffers.Put(buffer)
	sum := sha256.New()
	for offset := int64(0); offset < a.Size && ctx.Err() == nil; offset += int64(len(buffer)) {
		piece := buffer[:min(int64(len(buffer)), a.Size-offset)]
		if _, err := content.ReadAt(piece, offset); err != nil {
			return fmt.Errorf("it changed or failed while it was read: %w", err)
		}
		sum.Write(piece)
		for _, other := range others {
			other.Write(piece)
		}
	}
	sum.Sum(a.SHA256[:0])
	return ctx.Err()
}
