package printer

import (
	"encoding/json/jsontext"
	"errors"
	"io"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/conda/matchspec"
	"github.com/tufshard/tufshard/internal/consumer/query"
	"github.com/tufshard/tufshard/internal/consumer/query/indexfile"
)

func printed(t *testing.T, newPrinter func(io.Writer) Printer, batches ...[]query.Match) string {
	var out strings.Builder
	printer := newPrinter(&out)
	for _, batch := range batches {
		if err := printer.Add(batch); err != nil {
			t.Fatal(err)
		}
	}
	if err := printer.Finish(); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

var plainRow = query.Match{Name: "a", Version: "1", Build: "b", Subdir: "noarch", Record: &indexfile.Record{}}

func TestATableIsAlignedAndCannotSteerATerminal(t *testing.T) {
	hostile := query.Match{Name: "longer", Version: "1", Build: "b\x1b[2J", Subdir: "linux-64", Needs: []string{"x\ny", "z"}}
	first := plainRow
	first.Needs = []string{"z"}
	want := "NAME    VERSION  BUILD  SUBDIR    NEEDS\n" +
		"a       1        b      noarch    z\n" +
		strings.Repeat(`longer  1        b\x1b[2J  linux-64  x\ny; z`+"\n", 2)
	if got := printed(t, NewTable, []query.Match{first}, nil, []query.Match{hostile, hostile}); got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
	if got := printed(t, NewTable, nil); got != "" {
		t.Errorf("an empty table is %q", got)
	}
}

func TestLongAnswersAreStreamed(t *testing.T) {
	rows := slices.Repeat([]query.Match{plainRow}, 5*lookahead)
	rows[len(rows)-1].Build = strings.Repeat("b", 2*maxWidth)
	closed, _ := os.Open(os.DevNull)
	closed.Close()
	for extraLines, newPrinter := range map[int]func(io.Writer) Printer{1: NewTable, 2: NewJSON} {
		if got := strings.Count(printed(t, newPrinter, rows, rows), "\n"); got != 2*len(rows)+extraLines {
			t.Errorf("%d lines", got)
		}
		if err := newPrinter(closed).Add(rows); !errors.Is(err, os.ErrClosed) {
			t.Errorf("nothing was written before Finish: %v", err)
		}
	}
}

func TestJSON(t *testing.T) {
	match := query.Match{Needs: []string{"q"}, Record: &indexfile.Record{
		Package: matchspec.Package{Name: "a", Version: "1", Build: "b\n", Subdir: "noarch", FileName: "f", Size: 3},
		Extras:  []indexfile.Extra{{Name: "e", Depends: []string{"q"}}},
	}}
	line := `  {"name":"a","version":"1","build":"b\n","build_number":0,"subdir":"noarch","fn":"f","needs":["q"],"depends":[],"extra_depends":{"e":["q"]},"size":3}`
	got := printed(t, NewJSON, []query.Match{match}, []query.Match{match})
	if got != "{\"records\": [\n"+line+",\n"+line+"\n]}\n" || !jsontext.Value(got).IsValid() {
		t.Errorf("got %s", got)
	}
	if got := printed(t, NewJSON); got != "{\"records\": []}\n" {
		t.Errorf("got %s", got)
	}
}
