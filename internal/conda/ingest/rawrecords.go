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
	records []rawRecord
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

func (run *rawRecords) free() {
	*run = rawRecords{run.text[:0], run.arena, run.records[:0], run.results[:0]}
	rawPool.Put(run)
}

func (run *rawRecords) add(place record.Place, text []byte) (full bool) {
	run.text = append(run.text, text...)
	run.records = append(run.records, rawRecord{place, len(run.text)})
	return len(run.text) >= maxRawBytes || len(run.records) >= maxRawRecords || len(place.Key) > maxRawBytes/maxRawRecords
}

func (run *rawRecords) parse(parser *record.Parser, options *Options) {
	run.arena = slices.Grow(run.arena, len(run.text)) // msgpack is the shorter form
	parser.Arena = run.arena
	defer func() { parser.Arena = nil }()
	start := 0
	for _, raw := range run.records {
		r, err := parser.FromJSON(raw.place, run.text[start:raw.end])
		if err == nil {
			r, err = options.prepare(parser, r)
		}
		run.results, start = append(run.results, parsed{r, raw.place.FileName(), err}), raw.end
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
