package ingest

import (
	"slices"
	"sync"

	"github.com/tufshard/tufshard/internal/codec/record"
)

// rawRecords are full at either of these.
const (
	maxRawBytes   = 256 << 10
	maxRawRecords = 1024
)

// rawRecords is a run of records that one job parses.
type rawRecords struct {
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

var rawPool = sync.Pool{New: func() any { return new(rawRecords) }}

func newRawRecords() *rawRecords { return rawPool.Get().(*rawRecords) }

func (l *rawRecords) free() {
	*l = rawRecords{l.text[:0], l.arena, l.raw[:0], l.results[:0]}
	rawPool.Put(l)
}

func (l *rawRecords) add(place record.Place, text []byte) (full bool) {
	l.text = append(l.text, text...)
	l.raw = append(l.raw, rawRecord{place, len(l.text)})
	return len(l.text) >= maxRawBytes || len(l.raw) >= maxRawRecords || len(place.Key) > maxRawBytes/maxRawRecords
}

func (l *rawRecords) parse(parser *record.Parser) {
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
