package bench

import (
	"bytes"
	"fmt"
	"html"
	"os"
)

type chartGroup struct {
	title   string
	results []result
}

const (
	chartWidth  = 860
	labelWidth  = 170
	panelWidth  = 340
	barRoom     = 255
	rowHeight   = 19
	groupMargin = 34
)

func (r *run) drawChart(groups []chartGroup) error {
	if r.Chart == "" {
		return nil
	}
	r.notef("drawing %s", r.Chart)
	return os.WriteFile(r.Chart, chart(groups), 0o644)
}

// chart draws time and bytes side by side. Each group has its own scales.
func chart(groups []chartGroup) []byte {
	var body bytes.Buffer
	text := func(x, y int, style, s string) {
		fmt.Fprintf(&body, "<text x=\"%d\" y=\"%d\"%s>%s</text>\n", x, y, style, html.EscapeString(s))
	}
	text(labelWidth, 22, "", "Time (less is better)")
	text(labelWidth+panelWidth, 22, "", "Bytes on the wire")
	y := 14
	for _, group := range groups {
		y += groupMargin
		text(12, y, ` font-weight="bold"`, group.title)
		for i, res := range group.results {
			y += rowHeight
			text(labelWidth-8, y, ` text-anchor="end"`, res.name)
			for panel, of := range []func(result) figure{result.wall, result.bytes} {
				x, length := labelWidth+panel*panelWidth, barLength(res, group.results, of)
				fmt.Fprintf(&body, "<rect x=\"%d\" y=\"%d\" width=\"%d\" height=\"14\" fill=\"%s\"/>\n", x, y-12, length, barColour(i))
				text(x+length+6, y, "", of(res).String())
			}
		}
	}
	return fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="%[1]d" height="%[2]d" viewBox="0 0 %[1]d %[2]d" `+
		`font-family="sans-serif" font-size="13" fill="#1f2328" role="img">
<title>Time and bytes to fetch a dependency closure</title>
<rect width="100%%" height="100%%" fill="#fff"/>
%[3]s</svg>
`, chartWidth, y+16, body.Bytes())
}

func barLength(res result, all []result, of func(result) figure) int {
	longest := 0.0
	for _, other := range all {
		longest = max(longest, of(other).value)
	}
	if longest == 0 {
		return 0
	}
	return int(barRoom * of(res).value / longest)
}

func barColour(client int) string {
	if client == ours {
		return "#0969da"
	}
	return "#afb8c1"
}
