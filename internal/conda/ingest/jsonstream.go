package ingest

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json/jsontext"
	"errors"
	"fmt"
	"io"

	"github.com/dsnet/compress/bzip2"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"

	"github.com/tufshard/tufshard/internal/base/text"
)

const (
	// maxRepodata limits one file, decompressed. Ten million records take 7 GB.
	maxRepodata = 32 << 30
	// maxValue limits what is buffered in search of a value's end.
	maxValue = 16 << 20
)

// jsonStream walks a JSON file of any size in bounded memory.
type jsonStream struct {
	*jsontext.Decoder
	ctx   context.Context
	text  io.Reader
	read  int64 // bytes given to the decoder
	mark  int64 // the decoder's offset when it last made progress
	close func()
}

// openJSON tells compression and encoding from the content, whatever the file's name.
func openJSON(ctx context.Context, file io.Reader) (*jsonStream, error) {
	if err := text.CheckSize(file, maxRepodata); err != nil {
		return nil, err
	}
	s := &jsonStream{ctx: ctx, close: func() {}}
	buffered := bufio.NewReaderSize(file, 256<<10)
	var plain io.Reader = buffered
	start, _ := buffered.Peek(512) // an error comes again with the next read
	switch has := func(magic string) bool { return bytes.HasPrefix(start, []byte(magic)) }; {
	case has("\x28\xb5\x2f\xfd"), len(start) >= 4 && start[0]&0xf0 == 0x50 && string(start[1:4]) == "\x2a\x4d\x18":
		decoder, err := zstd.NewReader(buffered, zstd.WithDecoderConcurrency(1)) // so nothing reads ahead of a replay
		if err != nil {
			return nil, err
		}
		plain, s.close = decoder, decoder.Close
	case has("\x1f\x8b"):
		decoder, err := gzip.NewReader(buffered)
		if err != nil {
			return nil, err
		}
		plain = decoder
	case text.IsMarkup(start):
		return nil, errWebPage
	case has("BZh"):
		decoder, err := bzip2.NewReader(buffered, nil)
		if err != nil {
			return nil, err
		}
		plain = decoder
	}
	s.text = text.NewReader(plain)
	// Both are checked record by record, so that one bad record can be skipped.
	s.Decoder = jsontext.NewDecoder(s, jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true))
	return s, nil
}

// Read feeds the decoder.
func (s *jsonStream) Read(p []byte) (int, error) {
	switch {
	case s.ctx.Err() != nil:
		return 0, s.ctx.Err()
	case s.read > maxRepodata:
		return 0, fmt.Errorf("the file is over the limit of %d bytes", int64(maxRepodata))
	case s.read-s.mark > maxValue:
		return 0, fmt.Errorf("the value after byte %d is over the limit of %d bytes", s.mark, maxValue)
	}
	n, err := s.text.Read(p[:min(len(p), 1<<20)])
	s.read += int64(n)
	return n, err
}

// value returns the next value, which lasts until the next call of any method.
func (s *jsonStream) value() (jsontext.Value, error) {
	s.mark = s.InputOffset()
	return s.ReadValue()
}

func (s *jsonStream) token() (jsontext.Kind, error) {
	s.mark = s.InputOffset()
	token, err := s.ReadToken()
	return token.Kind(), err
}

// string reads a member's name, or a string value.
func (s *jsonStream) string() (string, error) {
	quoted, err := s.value()
	if err != nil {
		return "", err
	}
	if quoted.Kind() != '"' {
		return "", fmt.Errorf("%.80s must be a string", s.StackPointer())
	}
	if bytes.IndexByte(quoted, '\\') < 0 {
		return string(quoted[1 : len(quoted)-1]), nil
	}
	text, err := jsontext.AppendUnquote(nil, quoted)
	return string(text), err
}

// each calls entry until the object or list that starts here ends. Null is empty.
func (s *jsonStream) each(opener jsontext.Kind, entry func() error) error {
	kind, err := s.token()
	if err != nil || kind == 'n' && s.StackDepth() > 0 {
		return err
	}
	closer, wanted := jsontext.KindEndObject, "a JSON object"
	if opener == '[' {
		closer, wanted = ']', "a list"
	}
	if kind != opener {
		if where := s.StackPointer(); where != "" {
			return fmt.Errorf("%.80q must be %s", where.LastToken(), wanted)
		}
		return fmt.Errorf("repodata must be %s", wanted)
	}
	for s.PeekKind() != closer {
		if err := entry(); err != nil {
			return err
		}
	}
	_, err = s.token()
	return err
}

// members calls member with each name of an object, to read its value.
func (s *jsonStream) members(member func(name string) error) error {
	return s.each('{', func() error {
		name, err := s.string()
		if err != nil {
			return err
		}
		return member(name)
	})
}

// all is members for the whole file.
func (s *jsonStream) all(member func(name string) error) error {
	err := s.members(member)
	if errors.Is(err, io.EOF) && s.InputOffset() == 0 {
		return errBlank
	}
	if err != nil {
		return err
	}
	end := s.InputOffset()
	if _, err = s.token(); err == nil {
		return fmt.Errorf("more follows the JSON object, after byte %d", end)
	} else if !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

// skip passes over a value of any size, and reports whether there was anything in it.
func (s *jsonStream) skip() (filled bool, err error) {
	depth := s.StackDepth()
	for n := 1; ; n++ {
		kind, err := s.token()
		if err != nil || s.StackDepth() == depth {
			return n > 2 || n == 1 && kind != 'n', err
		}
	}
}
