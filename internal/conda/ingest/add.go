package ingest

import (
	"errors"
	"fmt"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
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
		known := r.batch.store.infoOf([]byte(name))
		if known.removed == nil {
			known.removed = map[string][]string{}
		}
		known.removed[entry.from.subdir] = append(known.removed[entry.from.subdir], entry.fileName)
	}
	if len(nameless) > 0 {
		r.warn(`%s: left out entries of "removed" that give no package name, such as %q (%d in all)`,
			nameless[0].from.file, nameless[0].fileName, len(nameless))
	}
	return nil
}
