// Package printer prints the answers of package query as they arrive, so that
// a million rows take no more memory than a thousand. Begin at NewTable or NewJSON.
package printer

import (
	"io"
	"strings"

	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/consumer/query"
)

// Printer takes an answer's batches. Without Finish the output is incomplete.
type Printer interface {
	Add([]query.Match) error
	Finish() error
}

const (
	// lookahead is how many rows decide the widths before the first is printed.
	lookahead = 2000
	// maxWidth keeps one odd value from widening every later row.
	maxWidth  = 64
	flushSize = 64 << 10
)

var padding = strings.Repeat(" ", maxWidth+2)

type table struct {
	out     io.Writer
	widths  [4]int
	waiting []query.Match
	started bool
	text    []byte
	// clean is the last text in each column that needed no escaping.
	clean [3]string
}

// NewTable prints a heading and one line a match, or nothing if there is none.
func NewTable(out io.Writer) Printer { return &table{out: out} }

func (t *table) Add(matches []query.Match) error {
	if t.started {
		return t.print(matches)
	}
	if t.waiting = append(t.waiting, matches...); len(t.waiting) < lookahead {
		return nil
	}
	return t.start()
}

func (t *table) Finish() error {
	if !t.started && len(t.waiting) > 0 {
		if err := t.start(); err != nil {
			return err
		}
	}
	return t.flush()
}

func (t *table) start() error {
	heading := query.Match{Name: "NAME", Version: "VERSION", Build: "BUILD", Subdir: "SUBDIR"}
	if t.waiting[0].Needs != nil {
		heading.Needs = []string{"NEEDS"}
	}
	rows := append([]query.Match{heading}, t.waiting...)
	t.started, t.waiting = true, nil
	return t.print(rows)
}

func (t *table) print(rows []query.Match) error {
	for i := range rows {
		row := &rows[i]
		t.widths = [4]int{max(t.widths[0], len(row.Name)), max(t.widths[1], len(row.Version)),
			max(t.widths[2], len(row.Build)), max(t.widths[3], len(row.Subdir))}
	}
	for i := range rows {
		if t.appendRow(&rows[i]); len(t.text) >= flushSize {
			if err := t.flush(); err != nil {
				return err
			}
		}
	}
	return nil
}

func (t *table) appendRow(row *query.Match) {
	// Names and subdirs were checked. The rest is whatever the publisher wrote.
	for column, cell := range [4]string{row.Name, visible(row.Version, &t.clean[0]), visible(row.Build, &t.clean[1]), row.Subdir} {
		if t.text = append(t.text, cell...); column < 3 || row.Needs != nil {
			t.text = append(t.text, padding[:2+max(0, min(t.widths[column], maxWidth)-len(cell))]...)
		}
	}
	for i, need := range row.Needs {
		if i > 0 {
			t.text = append(t.text, "; "...)
		}
		t.text = append(t.text, visible(need, &t.clean[2])...)
	}
	t.text = append(t.text, '\n')
}

// visible is text.Line, but quick on repeats and on ASCII.
func visible(cell string, clean *string) string {
	if cell == *clean {
		return cell
	}
	for i := range len(cell) {
		if cell[i] < ' ' || cell[i] > '~' {
			return text.Line(cell)
		}
	}
	*clean = cell
	return cell
}

func (t *table) flush() error {
	_, err := t.out.Write(t.text)
	t.text = t.text[:0]
	return err
}
