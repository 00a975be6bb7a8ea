package bench

import (
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/text"
)

// target is a row of the closing table.
type target struct {
	name  string
	got   figure
	limit float64
}

// noTarget is the limit of a row that only informs.
const noTarget = 0

// target states that a figure should be at most limit, in the figure's unit.
func (r *run) target(name string, got figure, limit float64) {
	r.targets = append(r.targets, target{name, got, limit})
	r.failed = r.failed || got.err != nil
}

func (t target) cells() []string {
	limit := "≤ " + figure{value: t.limit, unit: t.got.unit}.String()
	switch {
	case t.got.err != nil:
		return []string{t.name, "", "", "FAILED: " + t.got.err.Error()}
	case t.limit == noTarget:
		return []string{t.name, t.got.String(), "", ""}
	case t.got.value <= t.limit:
		return []string{t.name, t.got.String(), limit, "met"}
	}
	return []string{t.name, t.got.String(), limit, "MISSED"}
}

func (r *run) printTargets() {
	rows := [][]string{{"Case", "Measured", "Target", "Result"}}
	for _, t := range r.targets {
		rows = append(rows, t.cells())
	}
	r.printTable("Targets", rows)
}

func (r *run) printResults(title string, results ...result) {
	columns := []struct {
		name string
		of   func(result) figure
	}{
		{"Time", result.wall}, {"User CPU", result.user}, {"System CPU", result.system}, {"Peak memory", result.peak},
		{"Requests", result.requests}, {"Bytes", result.bytes}, {"Records", result.records},
	}
	rows := [][]string{{"Side"}}
	for _, res := range results {
		rows = append(rows, []string{res.name})
		if res.err != nil {
			r.failed = true
			r.notef("%s failed: %v", res.name, res.err)
		}
	}
	for n, column := range columns {
		if n > 0 && !slices.ContainsFunc(results, func(res result) bool { return column.of(res).value > 0 }) {
			continue
		}
		rows[0] = append(rows[0], column.name)
		for i, res := range results {
			cell := column.of(res)
			if cell.err == nil && cell.unit == asCount && cell.value == 0 {
				rows[i+1] = append(rows[i+1], "")
			} else {
				rows[i+1] = append(rows[i+1], cell.String())
			}
		}
	}
	r.printTable(title, rows)
}

// printTable takes the first row as the header.
func (r *run) printTable(title string, rows [][]string) {
	r.printf("\n## %s\n\n", title)
	for i, row := range rows {
		for _, cell := range row {
			r.printf("| %s ", strings.ReplaceAll(text.Line(cell), "|", `\|`))
		}
		r.printf("|\n")
		if i == 0 {
			r.printf("%s|\n", strings.Repeat("|---", len(row)))
		}
	}
}
