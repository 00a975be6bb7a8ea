package htmlpage

import (
	"crypto/sha256"
	"encoding/base64"
	"html"
	"regexp"
	"strings"
	"testing"
	"time"
)

var now = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func TestTextStaysText(t *testing.T) {
	var out strings.Builder
	hostile := "</title><script>alert(1)</script>\u202e"
	p := New[Chart](`{{define "title"}}{{plain (index .Lanes 0).Kind}}{{end}}{{define "body"}}{{template "chart" .}}{{end}}`)
	if err := p.Write(&out, NewChart(now, []Expiry{{hostile, now, 1}})); err != nil {
		t.Fatal(err)
	}
	if text := out.String(); strings.Contains(text, "<script") || strings.Contains(text, "\u202e") || strings.Count(text, `&lt;/script&gt;\u202e`) != 2 {
		t.Errorf("the text was not escaped:\n%s", text)
	}
}

func TestPolicyAllowsTheStyleAsWritten(t *testing.T) {
	var out strings.Builder
	if err := New[int](`{{define "title"}}{{end}}{{define "body"}}{{end}}`).Write(&out, 0); err != nil {
		t.Fatal(err)
	}
	written := regexp.MustCompile(`(?s)<style>(.*)</style>`).FindStringSubmatch(out.String())[1]
	sum := sha256.Sum256([]byte(written))
	if want := "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"; !strings.Contains(html.UnescapeString(out.String()), want) {
		t.Errorf("the policy lacks %s", want)
	}
}

func TestAFailedPageWritesNothing(t *testing.T) {
	var out strings.Builder
	if err := New[int](`{{define "title"}}{{end}}{{define "body"}}{{.Nothing}}{{end}}`).Write(&out, 0); err == nil || out.Len() > 0 {
		t.Errorf("error %v, and %d bytes", err, out.Len())
	}
}

func TestChart(t *testing.T) {
	chart := NewChart(now, []Expiry{
		{"root", now.AddDate(7000, 0, 0), 1}, {"timestamp", now.Add(7 * day), 90}, {"timestamp", now.Add(7*day + time.Second), 10},
		{"timestamp", now.Add(-time.Second), 1}, {"timestamp", now.Add(day), 50},
	})
	first, last := chart.Lanes[0], chart.Lanes[1]
	if first.Kind != "timestamp" || first.Count != 151 || first.Tone != "bad" || len(first.Bars) != 3 {
		t.Fatalf("first lane: %+v", first)
	}
	for i, want := range []Bar{{Tone: "bad", X: expiredAt, Height: lowest}, {Tone: "warn", X: chart.Ticks[1].X, Height: 17}, {Tone: "good", X: chart.Ticks[2].X, Height: highest}} {
		if got := first.Bars[i]; got.Tone != want.Tone || got.X != want.X || got.Height != want.Height {
			t.Errorf("bar %d: %+v, want %+v", i, got, want)
		}
	}
	if last.Bars[0].X != endAt {
		t.Errorf("a far expiry is at %d%%", last.Bars[0].X)
	}
}

func TestWords(t *testing.T) {
	for _, c := range [][2]string{
		{Number(0), "0"}, {Number(999), "999"}, {Number(-100000), "-100,000"}, {Number(1234567), "1,234,567"},
		{distance(now, now.Add(time.Minute)), "in 1 minute"}, {distance(now, now.Add(47*time.Hour)), "in 47 hours"},
		{distance(now, now.Add(-7*day+time.Second)), "6 days ago"}, {distance(now, now.Add(-time.Second)), "under a minute ago"},
		{distance(now, now.AddDate(400, 0, 0)), "in 400 years"},
	} {
		if c[0] != c[1] {
			t.Errorf("%q, want %q", c[0], c[1])
		}
	}
}
