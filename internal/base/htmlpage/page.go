// Package htmlpage is what tufshard's HTML pages share: one file each, with no
// script and nothing to fetch, for light and dark screens of any width.
//
// Begin at New. style.css lists the classes that a body can use.
package htmlpage

import (
	"bytes"
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"html/template"
	"io"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/tufshard/tufshard/internal/base/text"
)

var (
	//go:embed style.css
	styleFile string
	// Browsers hash the style without the carriage returns that a checkout may add.
	style = strings.ReplaceAll(styleFile, "\r", "")
	//go:embed layout.html
	layout string
)

// Policy is the Content-Security-Policy that every page carries, and that a
// server should send with it. It allows the one style sheet, forms that go to
// the same server, and nothing else, so a style attribute has no effect.
func Policy() string {
	sum := sha256.Sum256([]byte(style))
	return "default-src 'none'; base-uri 'none'; form-action 'self'; style-src 'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}

// Page shows data of type T.
type Page[T any] struct {
	parsed func() (*template.Template, error)
}

// New returns the page of an html/template source that defines "title" and
// "body", and may define "head". The source can use:
//
//	{{template "chart" .Chart}}  a Chart
//	{{number N}}                 1,234
//	{{utc TIME}}                 2030-01-31 12:00 UTC
//	{{distance NOW TIME}}        in 3 days
//	{{plain TEXT}}               text with its invisible characters spelled out
func New[T any](source string) Page[T] {
	return Page[T]{sync.OnceValues(func() (*template.Template, error) {
		frame, err := template.New("page").Funcs(template.FuncMap{
			"number": Number, "utc": utc, "distance": distance, "plain": text.Line,
			"policy": Policy, "style": func() template.CSS { return template.CSS(style) },
		}).Parse(layout)
		if err != nil {
			return nil, err
		}
		return frame.Parse(source)
	})}
}

// Write writes the whole page, or nothing.
func (p Page[T]) Write(w io.Writer, data T) error {
	parsed, err := p.parsed()
	if err != nil {
		return err
	}
	var text bytes.Buffer
	if err := parsed.Execute(&text, data); err != nil {
		return err
	}
	_, err = text.WriteTo(w)
	return err
}

// Number groups digits in threes.
func Number(n int) string {
	digits, negative := strings.CutPrefix(strconv.Itoa(n), "-")
	for i := len(digits) - 3; i > 0; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	if negative {
		return "-" + digits
	}
	return digits
}

func utc(t time.Time) string { return t.UTC().Format("2006-01-02 15:04 UTC") }

// distance rounds down, so that it never promises more time than there is.
func distance(now, t time.Time) string {
	seconds := t.Unix() - now.Unix()
	size := max(seconds, -seconds)
	text := "under a minute"
	for _, unit := range []struct {
		name           string
		seconds, least int64
	}{{"minute", 60, 1}, {"hour", 3600, 2}, {"day", 86400, 2}, {"year", 365 * 86400, 2}} {
		if n := size / unit.seconds; n >= unit.least {
			if text = Number(int(n)) + " " + unit.name; n > 1 {
				text += "s"
			}
		}
	}
	if t.Before(now) {
		return text + " ago"
	}
	return "in " + text
}
