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
	d := &jsonStream{ctx: ctx, close: func() {}}
	buffered := bufio.NewReaderSize(file, 256<<10)
	var plain io.Reader = buffered
	start, _ := buffered.Peek(4) // an error comes again with the next read
	switch has := func(magic string) bool { return bytes.HasPrefix(start, []byte(magic)) }; {
	case has("\x28\xb5\x2f\xfd"), len(start) == 4 && start[0]&0xf0 == 0x50 && string(start[1:]) == "\x2a\x4d\x18":
		decoder, err := zstd.NewReader(buffered, zstd.WithDecoderConcurrency(1)) // so nothing reads ahead of a replay
		if err != nil {
			return nil, err
		}
		plain, d.close = decoder, decoder.Close
	case has("\x1f\x8b"):
		decoder, err := gzip.NewReader(buffered)
		if err != nil {
			return nil, err
		}
		plain = decoder
	case has("BZh"):
		decoder, err := bzip2.NewReader(buffered, nil)
		if err != nil {
			return nil, err
		}
		plain = decoder
	}
	d.text = text.NewReader(plain)
	// Both are checked record by record, so that one bad record can be skipped.
	d.Decoder = jsontext.NewDecoder(d, jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true))
	return d, nil
}

// Read feeds the decoder.
func (d *jsonStream) Read(p []byte) (int, error) {
	switch {
	case d.ctx.Err() != nil:
		return 0, d.ctx.Err()
	case d.read > maxRepodata:
		return 0, fmt.Errorf("the file is over the limit of %d bytes", int64(maxRepodata))
	case d.read-d.mark > maxValue:
		return 0, fmt.Errorf("the value after byte %d is over the limit of %d bytes", d.mark, maxValue)
	}
	n, err := d.text.Read(p[:min(len(p), 1<<20)])
	d.read += int64(n)
	return n, err
}

// value returns the next value, which lasts until the next call of any method.
func (d *jsonStream) value() (jsontext.Value, error) {
	d.mark = d.InputOffset()
	return d.ReadValue()
}

func (d *jsonStream) token() (jsontext.Kind, error) {
	d.mark = d.InputOffset()
	token, err := d.ReadToken()
	return token.Kind(), err
}

// string reads a member's name, or a string value.
func (d *jsonStream) string() (string, error) {
	quoted, err := d.value()
	if err != nil {
		return "", err
	}
	if quoted.Kind() != '"' {
		return "", fmt.Errorf("%.80s must be a string", d.StackPointer())
	}
	if bytes.IndexByte(quoted, '\\') < 0 {
		return string(quoted[1 : len(quoted)-1]), nil
	}
	text, err := jsontext.AppendUnquote(nil, quoted)
	return string(text), err
}

// each calls entry until the object or list that starts here ends. Null is empty.
func (d *jsonStream) each(opener jsontext.Kind, entry func() error) error {
	kind, err := d.token()
	if err != nil || kind == 'n' && d.StackDepth() > 0 {
		return err
	}
	closer, wanted := jsontext.KindEndObject, "a JSON object"
	if opener == '[' {
		closer, wanted = ']', "a list"
	}
	if kind != opener {
		if where := d.StackPointer(); where != "" {
			return fmt.Errorf("%.80q must be %s", where.LastToken(), wanted)
		}
		return fmt.Errorf("repodata must be %s", wanted)
	}
	for d.PeekKind() != closer {
		if err := entry(); err != nil {
			return err
		}
	}
	_, err = d.token()
	return err
}

// members calls member with each name of an object, to read its value.
func (d *jsonStream) members(member func(name string) error) error {
	return d.each('{', func() error {
		name, err := d.string()
		if err != nil {
			return err
		}
		return member(name)
	})
}

// all is members for the whole file. An empty file has none.
func (d *jsonStream) all(member func(name string) error) error {
	err := d.members(member)
	if errors.Is(err, io.EOF) && d.InputOffset() == 0 {
		return nil
	}
	if err != nil {
		return err
	}
	end := d.InputOffset()
	if _, err = d.token(); err == nil {
		return fmt.Errorf("more follows the JSON object, after byte %d", end)
	} else if !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

// skip passes over a value of any size, and reports whether there was anything in it.
func (d *jsonStream) skip() (filled bool, err error) {
	depth := d.StackDepth()
	for n := 1; ; n++ {
		kind, err := d.token()
		if err != nil || d.StackDepth() == depth {
			return n > 2 || n == 1 && kind != 'n', err
		}
	}
}
