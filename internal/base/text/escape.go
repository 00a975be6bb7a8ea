package text

import (
	"regexp"
	"strconv"
	"strings"
	"unicode"
)

// Line escapes every character that is not visible text, line breaks included.
func Line(s string) string { return escape(s, "") }

// Lines is Line for a message of several lines.
func Lines(s string) string { return escape(s, "\n\t") }

func escape(s, keep string) string {
	var out strings.Builder
	for _, r := range s {
		if unicode.IsGraphic(r) || strings.ContainsRune(keep, r) {
			out.WriteRune(r)
		} else {
			out.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return out.String()
}

// Few joins the first few items of a list that may have thousands, and counts the rest.
func Few(items []string) string {
	const shown = 8
	if len(items) <= shown {
		return strings.Join(items, ", ")
	}
	return strings.Join(items[:shown], ", ") + " and " + strconv.Itoa(len(items)-shown) + " more"
}

// OneLine keeps the file names in an error from adding lines to it. Nil stays nil.
func OneLine(err error) error {
	if err == nil {
		return nil
	}
	return oneLine{err}
}

type oneLine struct{ error }

func (o oneLine) Error() string { return Line(o.error.Error()) }
func (o oneLine) Unwrap() error { return o.error }

// ShellWord quotes text for a command that the user is to paste.
func ShellWord(word string) string {
	if word != "" && !regexp.MustCompile(`[^\w@%+=:,./-]`).MatchString(word) {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}
