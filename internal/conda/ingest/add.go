package ingest

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/record"
)

// origin is where records come from, and where they go.
type origin struct{ file, subdir string }

var errClash = errors.New("the input already has this file name with other contents")

func (r *reader) addRecord(from origin, rec record.Record) error {
	store := r.batch.store
	slot, err := store.find(from.subdir, rec.FileName())
	switch {
	case err != nil:
		return err
	case slot.found && slot.record.Equal(rec):
		return nil
	case slot.found:
		return r.reject(from.file, rec.FileName(), errClash)
	}
	size, err := store.put(slot, from.subdir, rec)
	if err != nil {
		return err
	}
	if size > record.MaxShardSize {
		return fault.Input.Errorf("%s: the records of %s in %s are over the limit of %d bytes for one shard",
			from.file, rec.Name(), from.subdir, record.MaxShardSize)
	}
	r.batch.Records++
	if name, _ := layout.NameOfFile(rec.FileName()); name != string(rec.Name()) {
		r.batch.OddFiles = append(r.batch.OddFiles, OddFile{from.subdir, rec.FileName(), string(rec.Name())})
	}
	return nil
}

// dropRecord takes back a record that was added.
func (r *reader) dropRecord(subdir string, listed slot) {
	if r.batch.store.dropped[listed.at] {
		return
	}
	r.batch.store.dropped[listed.at] = true
	r.batch.Records--
	file := listed.record.FileName()
	r.batch.OddFiles = slices.DeleteFunc(r.batch.OddFiles, func(odd OddFile) bool {
		return odd.Subdir == subdir && odd.FileName == file
	})
}

// removal is an entry of a removed list.
type removal struct {
	from     origin
	fileName string
}

// maxRemoved limits the entries of all removed lists together.
const maxRemoved = 1 << 21

func (r *reader) addRemoved(from origin, fileName string) error {
	if err := layout.CheckFileName(fileName); err != nil {
		return r.reject(from.file, fileName, fmt.Errorf(`in "removed": %w`, err))
	}
	if r.removed = append(r.removed, removal{from, fileName}); len(r.removed) > maxRemoved {
		return fault.Input.Errorf(`%s: "removed" is over the limit of %d entries`, from.file, maxRemoved)
	}
	return nil
}

func (r *reader) placeRemoved() error {
	var nameless []removal
	for _, entry := range r.removed {
		slot, err := r.batch.store.find(entry.from.subdir, entry.fileName)
		if err != nil {
			return err
		}
		name, ok := layout.NameOfFile(entry.fileName)
		if slot.found {
			name = string(slot.record.Name())
		} else if !ok {
			nameless = append(nameless, entry)
			continue
		}
		h := r.batch.store.entryOf([]byte(name))
		if h.removed == nil {
			h.removed = map[string][]string{}
		}
		h.removed[entry.from.subdir] = append(h.removed[entry.from.subdir], entry.fileName)
	}
	if len(nameless) > 0 {
		r.warn(`%s: left out entries of "removed" that give no package name, such as %q (%d in all)`,
			nameless[0].from.file, nameless[0].fileName, len(nameless))
	}
	return nil
}

// addListing notes that repodata or an index describes a subdir.
func (r *reader) addListing(from origin, info record.Info) error {
	extra, err := withoutCounts(info.Extra)
	if err != nil {
		return fault.Input.Errorf("%s: info: %w", from.file, err)
	}
	subdir := r.batch.Subdirs[from.subdir]
	if extra != nil {
		if subdir.Extra != nil && !bytes.Equal(subdir.Extra, extra) {
			r.warn("%s: its info replaces that of an earlier input for %s", from.file, from.subdir)
		}
		subdir.Extra = extra
	}
	if info.BaseURL != "" {
		subdir.BaseURL = info.BaseURL
	}
	subdir.Listed = true
	r.batch.Subdirs[from.subdir] = subdir
	return nil
}

// withoutCounts drops the optional figures of repodata_revisions (CEP 48),
// which the next publish would make wrong.
func withoutCounts(extra []byte) ([]byte, error) {
	if extra == nil {
		return nil, nil
	}
	var builder msgpack.Builder
	info, err := builder.FromJSON(extra)
	if err != nil {
		return nil, err
	}
	const key = "repodata_revisions"
	none := msgpack.AppendNil(nil)
	deletions := record.AppendMembers(nil, map[string]msgpack.Value{"n_packages": none, "oldest": none, "newest": none})
	revisions := map[string]msgpack.Value{}
	for revision := range info.Get(key).Members() {
		revisions[string(revision)] = deletions
	}
	change := none
	if len(revisions) > 0 {
		change = record.AppendMembers(nil, revisions)
	}
	info, err = builder.FromMsgpack(record.Merge(info, record.AppendMembers(nil, map[string]msgpack.Value{key: change})))
	if n, _, _ := info.Open(msgpack.Map); err != nil || n == 0 {
		return nil, err
	}
	return msgpack.AppendJSON(nil, info), nil
}
