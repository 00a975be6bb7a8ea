package record

import (
	"encoding/hex"
	"errors"
	"fmt"

	"github.com/tufshard/tufshard/internal/codec/msgpack"
)

func md5Digest(dst []byte, value msgpack.Value) ([]byte, error)    { return digest(dst, value, 16) }
func sha256Digest(dst []byte, value msgpack.Value) ([]byte, error) { return digest(dst, value, 32) }

func digest(dst []byte, value msgpack.Value, size int) ([]byte, error) {
	if content, _, ok := value.CutString(); ok && len(content) == 0 {
		return dst, nil
	}
	var sum [32]byte
	if err := readDigest(sum[:size], value); err != nil {
		return nil, mustBe(fmt.Sprintf("%d hex digits", 2*size), value)
	}
	return msgpack.AppendDigest(dst, sum[:size]), nil
}

func md5Text(dst []byte, value msgpack.Value) ([]byte, error)    { return hexDigest(dst, value, 16) }
func sha256Text(dst []byte, value msgpack.Value) ([]byte, error) { return hexDigest(dst, value, 32) }

// hexDigest is for other hashes than md5 and sha256, the only two that conda converts from binary.
func hexDigest(dst []byte, value msgpack.Value, size int) ([]byte, error) {
	sum, err := digest(nil, value, size)
	if len(sum) == 0 {
		return dst, err
	}
	return msgpack.AppendString(dst, hex.EncodeToString(msgpack.Value(sum).Bytes())), nil
}

var errDigest = errors.New("not a hash of the right size")

// readDigest fills sum from binary, hex or an array of integers.
func readDigest(sum []byte, value msgpack.Value) error {
	switch kind, content := value.Kind(), value.Bytes(); {
	case kind == msgpack.Binary && len(content) == len(sum):
		copy(sum, content)
		return nil
	case kind == msgpack.String && len(content) == 2*len(sum):
		_, err := hex.Decode(sum, content)
		return err
	}
	n, rest, ok := value.Open(msgpack.Array)
	if !ok || n != len(sum) {
		return errDigest
	}
	for i := range sum {
		b, ok := rest.Int()
		if !ok || b < 0 || b > 255 {
			return errDigest
		}
		sum[i] = byte(b)
		_, rest, _ = rest.Cut()
	}
	return nil
}
