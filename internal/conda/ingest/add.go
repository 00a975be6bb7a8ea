package ingest

import (
	"errors"
	"fmt"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/conda/installable"
)

// origin is where records come from, and where they go.
type origin struct{ file, subdir string }

var errClash = errors.New("the input already has this file name with other contents")

// prepare makes a record fit to be published, or refuses it. It runs on any core.
func (o *Options) prepare(parser *record.Parser, r record.Record) (record.Record, error) {
	if o.Verbatim {
		return r, nil
	}
	r, err := installable.Tidy(parser, r)
	if err == nil && o.Import && r.Fields().Get(indexedTimestamp) == nil {
		if built, wasBuilt := record.Milliseconds(r.Fields().Get("timestamp")); wasBuilt {
			r, err = parser.With(r, r.Place(), map[string]msgpack.Value{indexedTimestamp: msgpack.AppendInt(nil, min(o.Now.UnixMilli(), built))})
		}
	}
	if err != nil {
		return r, err
	}
	return r, installable.Check(r)
}

func (r *reader) addRecord(from origin, rec record.Record) error {
	store := r.batch.store
	slot, err := store.find(from.subdir, rec.FileName())
	switch {
	case err != nil:
		return err
	case slot.found && (slot.record.Equal(rec) || rec.Fields().Get(runExports) == nil && differOnlyIn(slot.record, rec, runExports)):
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
	r.batch.Records, r.batch.LargestShard = r.batch.Records+1, max(r.batch.LargestShard, size)
	if name, _ := layout.NameOfFile(rec.FileName()); name != string(rec.Name()) {
		r.batch.OddFiles = append(r.batch.OddFiles, OddFile{Subdir: from.subdir, FileName: rec.FileName(), Name: string(rec.Name())})
	}
	return nil
}

// dropRecord takes back a record that was added.
func (r *reader) dropRecord(listed slot) {
	if r.batch.store.dropped[listed.at] {
		return
	}
	r.batch.store.dropped[listed.at] = true
	r.batch.Records--
}

func (r *reader) wasDropped(odd OddFile) bool {
	slot, _ := r.batch.store.find(odd.Subdir, odd.FileName)
	return r.batch.store.dropped[slot.at] && slot.found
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
		} else if !ok || !r.Verbatim && installable.CheckFileName(entry.fileName) != nil {
			nameless = append(nameless, entry)
			continue
		}
		known := r.batch.store.infoOf([]byte(name))
		if known.removed == nil {
			known.removed = map[string][]string{}
		}
		known.removed[entry.from.subdir] = append(known.removed[entry.from.subdir], entry.fileName)
	}
	if len(nameless) > 0 {
		r.warn(`%s: left out entries of "removed" that are no package's file name, such as %q (%d in all)`,
			nameless[0].from.file, nameless[0].fileName, len(nameless))
	}
	return nil
}
