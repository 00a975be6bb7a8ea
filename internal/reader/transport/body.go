package transport

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"net/http"
	"path"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/text"
)

// sniffLength is more than the white space before any real page.
const sniffLength = 512

// bodyOf undoes what web hosts do to a file: it decodes gzip, and refuses a web page in
// the file's place. The size is -1 if it is unknown.
func bodyOf(response *http.Response, body io.Reader, request Request) (_ io.Reader, size int64, err error) {
	peeked := bufio.NewReaderSize(body, sniffLength)
	start, err := peek(peeked)
	if err != nil {
		return nil, 0, err
	}
	size = response.ContentLength
	// Buckets repeat whatever an uploader put in this header, so the bytes must bear it out.
	switch coding := strings.ToLower(response.Header.Get("Content-Encoding")); {
	case strings.Contains(coding, "gzip") && bytes.HasPrefix(start, []byte("\x1f\x8b")):
		// Empty blocks could go on for ever without reaching the file's limit.
		packed := &limitedBody{body: peeked, limit: request.Limit + request.Limit/8 + maxErrorPage}
		peeked, size = bufio.NewReaderSize(&gzipBody{packed: packed}, sniffLength), -1
		if start, err = peek(peeked); err != nil {
			return nil, 0, err
		}
	case coding == "br" || coding == "deflate" || coding == "zstd" && path.Ext(request.Path) != ".zst":
		return nil, 0, fault.Unavailable.Errorf("the server sent it with Content-Encoding: %s, which was not asked for; it must send files as they are, or in gzip", coding)
	}
	if !text.IsMarkup(start) {
		return peeked, size, nil
	}
	if response.Request.Response != nil {
		return nil, 0, fault.Unavailable.Errorf("%w at %s, perhaps to sign in; check the URL and the credentials", ErrWebPage, response.Request.URL.Host)
	}
	return nil, 0, fault.Unavailable.Errorf("%w, as some hosts do for an absent file or to sign in; check the URL and the credentials", ErrWebPage)
}

func peek(body *bufio.Reader) ([]byte, error) {
	start, err := body.Peek(sniffLength)
	if err == io.EOF { //nolint:errorlint // a broken connection's error may wrap it
		err = nil
	}
	return start, err
}

// gzipBody tells a broken coding, which another try may not meet, from a broken file.
type gzipBody struct {
	packed io.Reader
	plain  *gzip.Reader
}

func (g *gzipBody) Read(p []byte) (n int, err error) {
	if g.plain == nil {
		g.plain, err = gzip.NewReader(g.packed)
	}
	if err == nil {
		n, err = g.plain.Read(p)
	}
	if err != nil && err != io.EOF && !errors.Is(err, fault.Verification) { //nolint:errorlint // as io.Reader says
		err = transient{error: fmt.Errorf("its Content-Encoding, gzip, breaks off: %w", err)}
	}
	return n, err
}
