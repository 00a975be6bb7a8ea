package audit

import (
	"bufio"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/klauspost/compress/zstd"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/listing"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/internal/consumer/audit/tally"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// servedRepodata is repodata.json, run_exports.json, or the compressed copy of one.
type servedRepodata struct {
	path string
	// sum is the hash of the text.
	sum     [32]byte
	listing *tally.Listing
	err     error
}

func (a *auditor) readRepodata(ctx context.Context, kind listing.Kind, subdir string) [2]servedRepodata {
	path := kind.Path(subdir)
	plain := a.streamRepodata(ctx, kind, path, true)
	packed := a.streamRepodata(ctx, kind, layout.Compressed(path), plain.err != nil)
	if packed.err == nil && plain.err == nil {
		if packed.listing = plain.listing; packed.sum != plain.sum {
			packed = a.streamRepodata(ctx, kind, packed.path, true)
		}
	}
	if plain.err == nil || packed.err == nil {
		a.withRepodata.Store(subdir, true)
	}
	return [2]servedRepodata{plain, packed}
}

// streamRepodata hashes a file's text, and with parse reads its entries too.
func (a *auditor) streamRepodata(ctx context.Context, kind listing.Kind, path string, parse bool) servedRepodata {
	file := servedRepodata{path: path}
	file.err = a.stream(ctx, path, tally.MaxSize, func(body io.Reader) (err error) {
		watched := &watchedReader{Reader: body}
		var text io.Reader = bufio.NewReaderSize(watched, 256<<10)
		if layout.ContentType(path) != "application/json" {
			decoder, err := zstd.NewReader(text, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(zst.MaxWindow))
			if err != nil {
				return err
			}
			defer decoder.Close()
			text = decoder
		}
		hash := sha256.New()
		if parse {
			file.listing, err = a.tallies.ReadListing(kind, io.TeeReader(text, hash))
		} else {
			_, err = io.Copy(hash, io.LimitReader(text, tally.MaxSize))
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

func (in *inspector) checkRepodata(ctx context.Context, f *unsignedFiles, signed *signedSubdir) {
	index := signed.index
	if index == nil && sha256.Sum256(f.indexes[0].data) == signed.file.sum {
		if decoded, err := shard.DecodeIndex(f.indexes[0].data); err == nil {
			index = &decoded
		}
	}
	if areAbsent(f.repodata) {
		in.checkAbsentRepodata(ctx, f)
	} else {
		in.checkPair(ctx, f.subdir, f.repodata, index)
	}
	// Earlier releases wrote none. And it is judged only as a whole, which a file that clashes is left out of.
	if !areAbsent(f.runExports) && len(in.clashing) == 0 {
		in.checkRunExports(ctx, f, index)
	}
}

// checkRunExports takes files that are not the shards' for the operator's own, unless the catalog says that tufshard writes them.
func (in *inspector) checkRunExports(ctx context.Context, f *unsignedFiles, index *shard.Index) {
	verdict := in.inspect("")
	verdict.checkPair(ctx, f.subdir, f.runExports, index)
	in.skipped = in.skipped || verdict.skipped
	if slices.ContainsFunc(verdict.Findings, func(found finding.Finding) bool { return found.Severity == finding.Damage }) && !in.claimsRunExports(ctx, f.subdir) {
		in.Hint(finding.Stray, f.runExports[0].path, "", "build tools read it, but it or its .zst is not what the signed records give")
		return
	}
	for _, found := range verdict.Findings {
		in.Add(found)
	}
}

// claimsRunExports allows the first release that claims them the time to write them.
func (in *inspector) claimsRunExports(ctx context.Context, subdir string) bool {
	if !in.catalog.verified {
		return false
	}
	var since time.Time
	unclaimed := in.searchHistory(ctx, in.catalog.verifiedRepo, func(t *role.Targets) bool {
		custom := indexCustom(t, subdir)
		if custom.RunExports {
			since = createdAt(t, subdir)
		}
		return custom.CreatedAt != "" && !custom.RunExports
	})
	return !since.IsZero() && (!unclaimed.found || !in.isRecent(since))
}

func areAbsent(pair [2]servedRepodata) bool {
	return transport.Missing(pair[0].err) && transport.Missing(pair[1].err)
}

func (in *inspector) checkPair(ctx context.Context, subdir string, pair [2]servedRepodata, index *shard.Index) {
	var verdict *inspector
	for _, file := range pair {
		if file.err != nil {
			found := in.failure(file.path, finding.Reindex, file.err)
			if found.Kind == finding.Altered {
				found.Doubt = finding.Firm
			}
			in.Add(found)
			continue
		}
		if verdict == nil || file.listing != pair[0].listing {
			if verdict = in.inspect(""); index != nil {
				verdict.judgeRepodata(ctx, subdir, file, index)
			}
			in.skipped = in.skipped || verdict.skipped || index == nil
		}
		for _, found := range verdict.Findings {
			if found.File == pair[0].path {
				found.File = file.path
			}
			in.Add(found)
		}
	}
}

// checkAbsentRepodata lets a channel have none at all, and a new subdir wait for its first.
func (in *inspector) checkAbsentRepodata(ctx context.Context, f *unsignedFiles) {
	if !slices.ContainsFunc(in.subdirs(), func(other string) bool {
		path := layout.Repodata(other)
		return in.hasRepodata(other) && (in.probe(ctx, path) == nil || in.probe(ctx, layout.Compressed(path)) == nil)
	}) {
		return
	}
	isNew := false
	if in.catalog.verified {
		var first time.Time
		result := in.searchHistory(ctx, in.catalog.verifiedRepo, func(t *role.Targets) bool {
			at := createdAt(t, f.subdir)
			if !at.IsZero() {
				first = at
			}
			return at.IsZero()
		})
		isNew = result.found && in.isRecent(first)
	}
	for _, file := range f.repodata {
		switch {
		case errors.Is(file.err, transport.ErrWebPage):
			in.failed(file.path, file.err)
		case isNew:
			in.behind(file.path, "it is missing; the subdir is new, so it may still be on its way")
		default:
			in.Damage(finding.Missing, file.path, finding.Reindex, "it is missing, although other subdirs have theirs")
		}
	}
}

// judgeRepodata checks that a file is, as a whole, the shards of one signed index.
func (in *inspector) judgeRepodata(ctx context.Context, subdir string, file servedRepodata, index *shard.Index) {
	// A shard that cannot be read has a finding of its own.
	current := in.compareListing(ctx, subdir, file.listing, *index, true)
	// A publisher leaves out a file that clashes, which has a finding of its own.
	current.Names = slices.DeleteFunc(current.Names, func(name string) bool { return in.clashing[name] })
	if in.skipped = current.Incomplete; current.None() {
		return
	}
	if !in.catalog.verified {
		in.notSigned(file.path, file.sum, true, current.Names)
		return
	}
	earlier, proofGone, err := in.findIndexOf(ctx, subdir, file.listing)
	switch {
	case err != nil:
		in.failed(file.path, err)
	case earlier != nil:
		in.behind(file.path, "it holds the records of %s, and not the current ones", earlier.Info.CreatedAt)
		in.vouch(ctx, subdir, file.path, earlier)
	default:
		in.notSigned(file.path, file.sum, proofGone, current.Names)
	}
}

// findIndexOf searches the catalog's other versions for the index that a listing was written from.
func (in *inspector) findIndexOf(ctx context.Context, subdir string, served *tally.Listing) (found *shard.Index, proofGone bool, err error) {
	name := layout.Index(subdir)
	tried := map[[32]byte]bool{{}: true, in.catalog.subdirs[subdir].file.sum: true}
	// An index was current until the next one was made.
	superseded := createdAt(in.catalog.Targets.Signed, subdir)
	result := in.searchHistory(ctx, in.catalog.verifiedRepo, func(t *role.Targets) bool {
		sum := sumOf(t, name)
		if tried[sum] {
			return false
		}
		tried[sum] = true
		data, readErr := in.readHashed(ctx, transport.Request{Path: layout.Hashed(name, sum), Limit: record.MaxIndexSize}, sum)
		if unanswered(readErr) {
			err = readErr
			return true
		}
		var d tally.Difference
		if index, decodeErr := shard.DecodeIndex(data); decodeErr != nil {
			d.Incomplete = true
		} else if d = in.compareListing(ctx, subdir, served, index, false); d.None() {
			if d = in.compareListing(ctx, subdir, served, index, true); d.None() && !d.Incomplete {
				found = &index
			}
		}
		proofGone = proofGone || d.None() && d.Incomplete && in.isRecent(superseded)
		superseded = createdAt(t, subdir)
		return found != nil
	})
	return found, proofGone || !result.complete && in.isRecent(superseded), cmp.Or(result.err, err)
}

// compareListing leaves out the shards that have not been tallied, unless it may fetch them.
func (a *auditor) compareListing(ctx context.Context, subdir string, served *tally.Listing, index shard.Index, fetch bool) tally.Difference {
	return a.tallies.Compare(subdir, served, index, a.Packages, func(ref tally.Ref) {
		if fetch {
			_ = a.fetchTally(ctx, ref) // the difference is then incomplete
		}
	})
}

// fetchTally reads a shard that an index names, unless it has been tallied.
func (a *auditor) fetchTally(ctx context.Context, ref tally.Ref) error {
	if a.tallies.Has(ref) {
		return nil
	}
	file, err := a.readHashed(ctx, transport.Request{Path: layout.Shard(ref.Subdir, ref.SHA256), Limit: record.MaxShardFile}, ref.SHA256)
	if err != nil {
		return err
	}
	a.decoding(func() {
		var s shard.Shard
		if s, err = shard.Decode(file); err == nil && a.hasRepodata(ref.Subdir) {
			a.tallies.Add(ref, s)
		}
	})
	return err
}

// hasRepodata reports whether a subdir has been seen to have a listing to compare its shards with.
func (a *auditor) hasRepodata(subdir string) bool {
	_, ok := a.withRepodata.Load(subdir)
	return ok
}
