package transport

import (
	"cmp"
	"encoding/base64"
	"errors"
	"net"
	"net/url"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"unicode"

	"github.com/tufshard/tufshard/internal/base/fault"
)

// Site is a URL or a folder under which files are found.
type Site struct {
	client        *Client
	folder        string
	base          *url.URL // without user and password
	public        string
	authorization string
	fromNetrc     bool
	// failedAt is when the site last could not be reached, in Unix nanoseconds.
	failedAt atomic.Int64
}

// condaToken is how anaconda.org and its like put a token in a channel's URL.
var condaToken = regexp.MustCompile(`^/t/[^/]+`)

// Site parses an http, https or file URL, or a folder's path. A token is sent
// as a bearer token. Without one, basic credentials come from the URL or .netrc.
func (c *Client) Site(location, token string) (*Site, error) {
	if location == "" {
		return nil, fault.Input.Errorf("a channel needs a URL or a folder")
	}
	if !strings.Contains(location, "://") {
		return c.folderSite(location)
	}
	base, err := url.Parse(location)
	if err != nil {
		// The parser's error would repeat a password.
		return nil, fault.Input.Errorf("a channel's URL is malformed; percent-encode any special characters in it")
	}
	switch {
	case base.Scheme == "file" && (base.Host == "" || base.Host == "localhost"):
		if filepath.VolumeName(strings.TrimPrefix(base.Path, "/")) != "" {
			return c.folderSite(base.Path[1:])
		}
		return c.folderSite(base.Path)
	case base.Scheme != "http" && base.Scheme != "https" || base.Hostname() == "":
		return nil, fault.Input.Errorf("a channel must be a folder or a URL like https://host/path or file:///path")
	}
	s := &Site{client: c, base: base}
	if s.authorization, err = c.authorization(base, token); err != nil {
		return nil, err
	}
	s.fromNetrc = token == "" && base.User == nil
	base.User, base.Fragment = nil, ""
	path := condaToken.ReplaceAllString(strings.TrimRight(base.EscapedPath(), "/"), "")
	s.public = base.Scheme + "://" + base.Host + path
	return s, nil
}

func (c *Client) folderSite(folder string) (*Site, error) {
	folder, err := filepath.Abs(folder)
	if err != nil {
		return nil, err
	}
	public := url.URL{Scheme: "file", Path: "/" + strings.Trim(filepath.ToSlash(folder), "/")}
	return &Site{client: c, folder: folder, public: public.String()}, nil
}

func (c *Client) authorization(base *url.URL, token string) (string, error) {
	if strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r >= unicode.MaxASCII }) {
		return "", fault.Input.Errorf("the token holds white space or characters that a header cannot")
	}
	if token != "" {
		return "Bearer " + token, nil
	}
	if base.User != nil {
		password, _ := base.User.Password()
		return login{base.User.Username(), password}.header(), nil
	}
	logins, err := c.netrc()
	if l, ok := logins[strings.ToLower(base.Hostname())]; ok {
		return l.header(), nil
	}
	return "", err
}

func (l login) header() string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(l.user+":"+l.password))
}

// Sibling returns the site at a URL that this site's channel named. It shares
// this site's credentials only if it is the same server, and only a folder may
// name a folder. Elsewhere .netrc applies only over TLS, or a channel could have
// any of its passwords sent in the clear.
func (s *Site) Sibling(location string) (*Site, error) {
	other, err := s.client.Site(location, "")
	switch {
	case err != nil || !strings.Contains(location, "://"):
		return nil, errors.New("it is not an http, https or file URL")
	case other.base == nil && s.base != nil:
		return nil, errors.New("a channel on the network cannot name a local folder")
	case other.base != nil && s.base != nil && origin(other.base) == origin(s.base):
		other.authorization = cmp.Or(s.authorization, other.authorization)
	case other.base != nil && other.base.Scheme != "https" && other.fromNetrc:
		other.authorization = ""
	}
	return other, nil
}

// String is the site's URL, with no credentials and no final slash.
func (s *Site) String() string { return s.public }

// URL is a file's URL, with no credentials.
func (s *Site) URL(path string) string { return s.public + "/" + escape(path) }

func (s *Site) requestURL(request Request, query string) string {
	path := request.Path
	if !request.Escaped {
		path = escape(path)
	}
	target := s.base.Scheme + "://" + s.base.Host + strings.TrimRight(s.base.EscapedPath(), "/") + "/" + path
	if query = strings.Trim(s.base.RawQuery+"&"+query, "&"); query != "" {
		target += "?" + query
	}
	return target
}

// escape also hides "+", which S3 reads as a space.
func escape(path string) string {
	return strings.ReplaceAll((&url.URL{Path: path}).EscapedPath(), "+", "%2B")
}

// scrub takes the URL's secrets out of text that a server may have echoed.
func (s *Site) scrub(text string) string {
	for _, secret := range []string{condaToken.FindString(s.base.EscapedPath()), s.base.RawQuery} {
		if secret != "" {
			text = strings.ReplaceAll(text, secret, "")
		}
	}
	return text
}

func hostPort(u *url.URL) string {
	port := "80"
	if u.Scheme == "https" {
		port = "443"
	}
	return net.JoinHostPort(strings.ToLower(u.Hostname()), cmp.Or(u.Port(), port))
}

func origin(u *url.URL) string { return u.Scheme + "://" + hostPort(u) }

// IsFolder reports whether the site is on this machine, and not a server.
func (s *Site) IsFolder() bool { return s.base == nil }
