package ingest

import (
	"slices"
	"sync"

	"github.com/tufshard/tufshard/internal/codec/record"
)

// A lot is full at either of these.
const (
	lotBytes   = 256 << 10
	lotRecords = 1024
)

// lot is a run of records that one job parses.
type lot struct {
	text    []byte
	arena   []byte
	raw     []rawRecord
	results []parsed
}

type rawRecord struct {
	place record.Place
	end   int // in text
}

// parsed is a record, or why the one of this file name is invalid.
type parsed struct {
	record   record.Record
	fileName string
	err      error
}

var lots = sync.Pool{New: func() any { return new(lot) }}

func newLot() *lot { return lots.Get().(*lot) }

func (l *lot) free() {
	*l = lot{l.text[:0], l.arena, l.raw[:0], l.results[:0]}
	lots.Put(l)
}

func (l *lot) add(place record.Place, text []byte) (full bool) {
	l.text = append(l.text, text...)
	l.raw = append(l.raw, rawRecord{place, len(l.text)})
	return len(l.text) >= lotBytes || len(l.raw) >= lotRecords || len(place.Key) > lotBytes/lotRecords
}

func (l *lot) parse(parser *record.Parser) {
	l.arena = slices.Grow(l.arena, len(l.text)) // msgpack is the shorter form
	parser.Arena = l.arena
	defer func() { parser.Arena = nil }()
	start := 0
	for _, raw := range l.raw {
		r, err := parser.FromJSON(raw.place, l.text[start:raw.end])
		l.results, start = append(l.results, parsed{r, raw.place.FileName(), err}), raw.end
	}
}

func (r *reader) addAll(from origin, results []parsed) (err error) {
	for _, result := range results {
		if result.err != nil {
			err = r.reject(from.file, result.fileName, result.err)
		} else {
			err = r.addRecord(from, result.record)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
