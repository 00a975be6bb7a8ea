// Package location compares conda URLs by where they lead, however they are written,
// and shows them without their secrets. Begin at [Parse].
package location

import (
	"errors"
	"net"
	"net/url"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/layout"
)

// Location is a URL without what does not change its place: the choice of http or https,
// credentials, a token, a query, escapes and dot segments.
type Location struct {
	// Host is empty for a local file.
	Host     string
	Segments []string

	scheme string
}

var errMalformed = errors.New("not a valid URL") // the parser's own error would repeat a password

// Parse reads a URL or a local path. With an error, the location is under nothing.
func Parse(address string) (Location, error) {
	scheme, rest, isURL := strings.Cut(address, "://")
	if !isURL {
		absolute, err := filepath.Abs(address)
		return Location{scheme: "file", Segments: segmentsOf(absolute)}, err
	}
	// Credentials can be placeholders such as ${PASSWORD}, which the parser refuses.
	authority := rest[:strings.IndexAny(rest+"/", `/\?#`)]
	parsed, err := url.Parse(scheme + "://" + rest[strings.LastIndex(authority, "@")+1:])
	if err != nil || parsed.Host == "" && parsed.Scheme != "file" {
		return Location{}, errMalformed
	}
	l := Location{Host: strings.TrimSuffix(strings.ToLower(parsed.Hostname()), "."), Segments: segmentsOf(parsed.Path), scheme: parsed.Scheme}
	if l.scheme == "file" && l.Host == "localhost" {
		l.Host = ""
	}
	if port := strings.TrimLeft(parsed.Port(), "0"); port != "" && port != map[string]string{"http": "80", "https": "443"}[l.scheme] {
		l.Host = net.JoinHostPort(l.Host, port)
	}
	if l.scheme != "file" {
		l.Segments = withoutToken(l.Segments)
	}
	return l, nil
}

func segmentsOf(p string) []string {
	return strings.FieldsFunc(path.Clean("/"+strings.ReplaceAll(p, `\`, "/")), func(r rune) bool { return r == '/' })
}

// withoutToken drops /t/TOKEN, unless that is a channel named t and its subdir.
func withoutToken(segments []string) []string {
	i := slices.Index(segments, "t")
	if i < 0 || i+1 == len(segments) || layout.IsPlatform(segments[i+1]) {
		return segments
	}
	return slices.Delete(segments, i, i+2)
}

// Under returns the segments that follow a folder, by whole host and whole segments.
func (l Location) Under(folder Location) (rest []string, ok bool) {
	n := len(folder.Segments)
	if l.scheme == "" || l.kind() != folder.kind() || l.Host != folder.Host || len(l.Segments) < n || !slices.Equal(l.Segments[:n], folder.Segments) {
		return nil, false
	}
	return l.Segments[n:], true
}

func (l Location) kind() string { return strings.Replace(l.scheme, "https", "http", 1) }

// Equal reports whether two locations are one place.
func (l Location) Equal(other Location) bool {
	rest, ok := l.Under(other)
	return ok && len(rest) == 0
}

// Origin is the scheme and the host.
func (l Location) Origin() string { return l.scheme + "://" + l.Host }

// File is the last segment, or "".
func (l Location) File() string {
	if len(l.Segments) == 0 {
		return ""
	}
	return l.Segments[len(l.Segments)-1]
}

// URL is escaped, and has no credentials or token.
func (l Location) URL() string {
	return strings.TrimSuffix(l.Origin()+(&url.URL{Path: "/" + strings.Join(l.Segments, "/")}).EscapedPath(), "/")
}

// String has no secrets, and is for people: it is not escaped.
func (l Location) String() string {
	joined := strings.Join(withoutToken(slices.Clone(l.Segments)), "/") // a path may be a URL that begins with a variable
	// An unescaped slash in a password makes it part of the host and the path.
	if l.scheme == "" || l.scheme != "file" && strings.Contains(joined, "@") {
		return "(a malformed URL)"
	}
	return strings.TrimSuffix(l.Origin()+"/"+joined, "/")
}
