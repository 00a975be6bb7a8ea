package bundle

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"

	"github.com/tufshard/tufshard/internal/codec/zst"
)

const (
	// maxDepth limits the nesting of members that a later version may add.
	maxDepth = 16
	maxKeys  = 1024
)

// reader adds the bounds that msgpack/v5 lacks: it never allocates by a length
// that the input declares, and never recurses without a limit.
type reader struct {
	*msgpack.Decoder
	data []byte
	rest *bytes.Reader
}

func decodeMap(file []byte, limit int64, member func(key string, r *reader) error) error {
	data, err := zst.Decompress(file, limit)
	if err != nil {
		return err
	}
	rest := bytes.NewReader(data)
	r := &reader{msgpack.NewDecoder(rest), data, rest}
	n, err := r.DecodeMapLen()
	if err != nil {
		return err
	}
	if n > maxKeys {
		return fmt.Errorf("more than %d members", maxKeys)
	}
	for range n {
		key, err := r.bytes()
		if err == nil {
			err = member(string(key), r)
		}
		if err != nil {
			return err
		}
	}
	if rest.Len() > 0 {
		return errors.New("bytes follow the map")
	}
	return nil
}

// bytes returns a string or binary value as a part of the input.
func (r *reader) bytes() ([]byte, error) {
	n, err := r.DecodeBytesLen()
	if err != nil {
		return nil, err
	}
	if n < 0 || n > r.rest.Len() {
		return nil, io.ErrUnexpectedEOF
	}
	end, err := r.rest.Seek(int64(n), io.SeekCurrent)
	return r.data[int(end)-n : end : end], err
}

func (r *reader) list(limit int, item func([]byte)) error {
	n, err := r.DecodeArrayLen()
	if err != nil {
		return err
	}
	if n > limit {
		return fmt.Errorf("a list has more than %d items", limit)
	}
	for range n {
		value, err := r.bytes()
		if err != nil {
			return err
		}
		item(value)
	}
	return nil
}

func (r *reader) skip(depth int) error {
	code, err := r.PeekCode()
	n := 0
	switch {
	case err != nil:
	case depth == 0:
		err = fmt.Errorf("nested deeper than %d levels", maxDepth)
	case msgpcode.IsExt(code):
		err = errors.New("extension types are not allowed")
	case msgpcode.IsString(code) || msgpcode.IsBin(code):
		_, err = r.bytes()
	case msgpcode.IsFixedArray(code) || code == msgpcode.Array16 || code == msgpcode.Array32:
		n, err = r.DecodeArrayLen()
	case msgpcode.IsFixedMap(code) || code == msgpcode.Map16 || code == msgpcode.Map32:
		n, err = r.DecodeMapLen()
		n *= 2
	default:
		err = r.Skip()
	}
	for ; n > 0 && err == nil; n-- {
		err = r.skip(depth - 1)
	}
	return err
}
