// Package text reads text as people save it (UTF-8 or UTF-16, with or without a
// byte-order mark), and keeps text from a channel or a user from steering a terminal.
// Begin with [ReadFile] and [Line].
package text

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/text/encoding/unicode"
)

// NewReader returns r's text as UTF-8 without a byte-order mark. Anything that
// is not UTF-16 passes unchanged, so a parser still sees invalid UTF-8.
func NewReader(r io.Reader) io.Reader { return &reader{source: r} }

// reader looks at the source only when it is first read.
type reader struct{ source, text io.Reader }

func (r *reader) Read(p []byte) (int, error) {
	if r.text == nil {
		text, err := detect(bufio.NewReader(r.source))
		if err != nil {
			return 0, err
		}
		r.text = text
	}
	return r.text.Read(p)
}

func detect(r *bufio.Reader) (io.Reader, error) {
	start, err := r.Peek(4)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	has := func(mark string) bool { return bytes.HasPrefix(start, []byte(mark)) }
	switch {
	case has("\xef\xbb\xbf"):
		_, err := r.Discard(3)
		return r, err
	case has("\xff\xfe\x00\x00"), has("\x00\x00\xfe\xff"):
		return nil, errors.New("the text is UTF-32; save it as UTF-8")
	// Without a mark, the zero half of a first character in ASCII tells the order.
	case has("\xff\xfe"), len(start) > 1 && start[0] != 0 && start[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder().Reader(r), nil
	case has("\xfe\xff"), len(start) > 1 && start[0] == 0 && start[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewDecoder().Reader(r), nil
	}
	return r, nil
}

// ReadFile returns a file's text as UTF-8, and refuses more than limit bytes of it.
func ReadFile(path string, limit int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := ReadAll(file, limit)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}

// ReadAll returns r's text as UTF-8, and refuses more than limit bytes of it.
func ReadAll(r io.Reader, limit int64) ([]byte, error) {
	if err := CheckSize(r, limit); err != nil {
		return nil, err
	}
	return ReadBytes(NewReader(r), limit)
}

// Sized is a reader that knows how much it holds, as the entry of an archive does.
type Sized struct {
	io.Reader
	Size int64
}

// CheckSize refuses a file or a Sized that is too large, without reading it.
func CheckSize(r io.Reader, limit int64) error {
	var size int64
	switch r := r.(type) {
	case Sized:
		size = r.Size
	case *os.File:
		if info, err := r.Stat(); err == nil {
			size = info.Size()
		}
	}
	if size > limit {
		return fmt.Errorf("it has %d bytes, and is over the limit of %d bytes", size, limit)
	}
	return nil
}

// ReadBytes is ReadAll for bytes that must stay as they are.
func ReadBytes(r io.Reader, limit int64) ([]byte, error) {
	if err := CheckSize(r, limit); err != nil {
		return nil, err
	}
	text, err := io.ReadAll(io.LimitReader(r, limit+1))
	if err != nil {
		return nil, err
	}
	if int64(len(text)) > limit {
		return nil, fmt.Errorf("it is over the limit of %d bytes", limit)
	}
	return text, nil
}

// IsMarkup reports whether a file begins as a web page does, which none of a channel's files can.
// A Content-Type proves nothing: some hosts call every file HTML, and an uploader chooses it.
func IsMarkup(start []byte) bool {
	return bytes.HasPrefix(bytes.TrimLeft(bytes.TrimPrefix(start, []byte("\xef\xbb\xbf")), " \t\r\n"), []byte("<"))
}
