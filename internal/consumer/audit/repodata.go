package audit

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/klauspost/compress/zstd"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// maxWindow is the largest that the zstd tool accepts by default.
const maxWindow = 128 << 20

// servedRepodata is repodata.json or its compressed copy.
type servedRepodata struct {
	path string
	// sum is the hash of the text.
	sum [32]byte
	*document
	err error
}

func (a *auditor) readRepodata(ctx context.Context, subdir string) [2]servedRepodata {
	path := layout.Repodata(subdir)
	plain := a.streamRepodata(ctx, path, true)
	packed := a.streamRepodata(ctx, layout.Compressed(path), plain.err != nil)
	if packed.err == nil && plain.err == nil {
		if packed.document = plain.document; packed.sum != plain.sum {
			packed = a.streamRepodata(ctx, packed.path, true)
		}
	}
	if plain.err == nil || packed.err == nil {
		a.tallies.subdirs.Store(subdir, true)
	}
	return [2]servedRepodata{plain, packed}
}

// streamRepodata hashes a file's text, and with parse reads its entries too.
func (a *auditor) streamRepodata(ctx context.Context, path string, parse bool) servedRepodata {
	file := servedRepodata{path: path}
	file.err = a.stream(ctx, path, maxRepodata, func(body io.Reader) (err error) {
		watched := &watchedReader{Reader: body}
		var text io.Reader = bufio.NewReaderSize(watched, 256<<10)
		if layout.ContentType(path) != "application/json" {
			decoder, err := zstd.NewReader(text, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow))
			if err != nil {
				return err
			}
			defer decoder.Close()
			text = decoder
		}
		hash := sha256.New()
		if parse {
			file.document, err = readDocument(io.TeeReader(text, hash), a.tallies.secret)
		} else {
			_, err = io.Copy(hash, io.LimitReader(text, maxRepodata))
		}
		if hash.Sum(file.sum[:0]); watched.err != nil {
			return watched.err
		} else if err != nil {
			return fmt.Errorf("it is not valid repodata: %w", err)
		}
		return nil
	})
	return file
}

// watchedReader tells a transfer that broke from a file that is broken.
type watchedReader struct {
	io.Reader
	err error
}

func (w *watchedReader) Read(p []byte) (int, error) {
	n, err := w.Reader.Read(p)
	if err != nil && err != io.EOF {
		w.err = err
	}
	return n, err
}

func (l *look) checkRepodata(ctx context.Context, f *front, signed *signedSubdir) {
	if transport.Missing(f.repodata[0].err) && transport.Missing(f.repodata[1].err) {
		l.checkAbsentRepodata(ctx, f)
		return
	}
	index := signed.index
	if index == nil && sha256.Sum256(f.indexes[0].data) == signed.file.sum {
		if decoded, err := shard.DecodeIndex(f.indexes[0].data); err == nil {
			index = &decoded
		}
	}
	var verdict *look
	for i, file := range f.repodata {
		if file.err != nil {
			finding := l.failure(file.path, reindex, file.err)
			if finding.Kind == Altered {
				finding.doubt = firm
			}
			l.add(finding)
			continue
		}
		if verdict == nil || file.document != f.repodata[0].document {
			if verdict = l.look(""); index != nil {
				verdict.judgeRepodata(ctx, f.subdir, f.repodata[i], index)
			}
			l.skipped = l.skipped || verdict.skipped || index == nil
		}
		for _, finding := range verdict.findings {
			if finding.File == f.repodata[0].path {
				finding.File = file.path
			}
			l.add(finding)
		}
	}
}

// checkAbsentRepodata lets a channel have none at all, and a new subdir wait for its first.
func (l *look) checkAbsentRepodata(ctx context.Context, f *front) {
	if !slices.ContainsFunc(l.subdirs(), func(other string) bool {
		path := layout.Repodata(other)
		return l.tallies.needed(other) && (l.exists(ctx, path) || l.exists(ctx, layout.Compressed(path)))
	}) {
		return
	}
	isNew := false
	if l.catalog.verified {
		var first time.Time
		result := l.searchHistory(ctx, l.catalog.view, func(t *role.Targets) bool {
			at := createdAt(t, f.subdir)
			if !at.IsZero() {
				first = at
			}
			return at.IsZero()
		})
		isNew = result.found && l.isRecent(first)
	}
	for _, file := range f.repodata {
		if isNew {
			l.behind(file.path, "it is missing; the subdir is new, so it may still be on its way")
		} else {
			l.damage(Missing, file.path, reindex, "it is missing, although other subdirs have theirs")
		}
	}
}

// judgeRepodata checks that a file is, as a whole, the shards of one signed index.
func (l *look) judgeRepodata(ctx context.Context, subdir string, file servedRepodata, index *shard.Index) {
	// A shard that cannot be read has a finding of its own.
	current := l.compareRepodata(ctx, subdir, file.document, index, true)
	if l.skipped = current.unread; current.same() {
		return
	}
	if !l.catalog.verified {
		l.unsigned(file.path, file.sum, true, current.names)
		return
	}
	earlier, proofGone, err := l.findIndexOf(ctx, subdir, file.document)
	switch {
	case err != nil:
		l.failed(file.path, err)
	case earlier != nil:
		l.behind(file.path, "it holds the records of %s, and not the current ones", earlier.Info.CreatedAt)
		l.vouch(ctx, subdir, file.path, earlier)
	default:
		l.unsigned(file.path, file.sum, proofGone, current.names)
	}
}

// findIndexOf searches the catalog's other versions for the index that a document was written from.
func (l *look) findIndexOf(ctx context.Context, subdir string, doc *document) (found *shard.Index, proofGone bool, err error) {
	name := layout.Index(subdir)
	tried := map[[32]byte]bool{{}: true, l.catalog.subdirs[subdir].file.sum: true}
	// An index was current until the next one was made.
	superseded := createdAt(l.catalog.Targets.Signed, subdir)
	result := l.searchHistory(ctx, l.catalog.view, func(t *role.Targets) bool {
		sum := sumOf(t, name)
		if tried[sum] {
			return false
		}
		tried[sum] = true
		data, readErr := l.readHashed(ctx, transport.Request{Path: layout.Hashed(name, sum), Limit: maxIndexFile}, sum)
		if unanswered(readErr) {
			err = readErr
			return true
		}
		var c comparison
		if index, decodeErr := shard.DecodeIndex(data); decodeErr != nil {
			c.unread = true
		} else if c = l.compareRepodata(ctx, subdir, doc, &index, false); c.same() {
			if c = l.compareRepodata(ctx, subdir, doc, &index, true); c.same() && !c.unread {
				found = &index
			}
		}
		proofGone = proofGone || c.same() && c.unread && l.isRecent(superseded)
		superseded = createdAt(t, subdir)
		return found != nil
	})
	if result.err != nil {
		err = result.err
	}
	return found, proofGone || !result.complete && l.isRecent(superseded), err
}

// comparison is how a document differs from an index's shards.
type comparison struct {
	names []string
	// otherwise is set if info or removed differ, and unread if some shard was left out.
	otherwise, unread bool
}

func (c comparison) same() bool { return len(c.names) == 0 && !c.otherwise }

// compareRepodata leaves out the shards that it does not know, unless it may fetch them.
func (l *look) compareRepodata(ctx context.Context, subdir string, doc *document, index *shard.Index, fetch bool) (c comparison) {
	var removed tally
	for _, entry := range index.Shards {
		if !l.wants(entry.Name) {
			continue
		}
		ref := shardRef{subdir, entry.SHA256}
		want, ok := l.tallies.known(ref)
		if !ok && fetch {
			var err error
			want, err = l.tallyOf(ctx, ref)
			ok = err == nil
		}
		var got tally
		if sum := doc.names[entry.Name]; sum != nil {
			got = *sum
		}
		if removed, c.unread = removed.plus(want.removed), c.unread || !ok; ok && got != want.records {
			c.names = append(c.names, entry.Name)
		}
	}
	for name := range doc.names {
		if entryOf(index, name) == [32]byte{} && l.wants(name) {
			c.names = append(c.names, name)
		}
	}
	c.otherwise = doc.frame != l.frameOf(index.Info) || len(l.Packages) == 0 && !c.unread && removed != doc.removed
	return c
}

// frameOf returns the tally of all that the publisher writes around the entries.
func (a *auditor) frameOf(info shard.Info) tally {
	var text bytes.Buffer
	if err := shard.WriteRepodata(&text, info, func(func(shard.Shard, error) bool) {}); err != nil {
		return tally{}
	}
	doc, err := readDocument(&text, a.tallies.secret)
	if err != nil {
		return tally{}
	}
	return doc.frame
}
