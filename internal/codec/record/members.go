package record

import (
	"errors"
	"fmt"
	"unicode/utf8"

	"github.com/tufshard/tufshard/internal/codec/msgpack"
)

var errTrailing = errors.New("more data follows the msgpack map")

// eachMember walks the map at the start of data, where nil is an empty map.
// read gets the bytes from a member's value on, and returns what follows it.
func eachMember(data msgpack.Value, read func(key []byte, data msgpack.Value) (msgpack.Value, error)) (_ msgpack.Value, err error) {
	n, rest, err := open(data, msgpack.Map)
	for ; n > 0 && err == nil; n-- {
		key, after, ok := rest.CutString()
		if !ok || !utf8.Valid(key) {
			return nil, msgpack.ErrDamaged
		}
		rest, err = read(key, after)
	}
	return rest, err
}

// open takes nil for an empty map or array.
func open(data msgpack.Value, want msgpack.Kind) (n int, rest msgpack.Value, err error) {
	if n, rest, ok := data.Open(want); ok {
		return n, rest, nil
	}
	switch data.Kind() {
	case msgpack.Nil:
		return 0, data[1:], nil
	case msgpack.Invalid:
		return 0, nil, msgpack.ErrDamaged
	}
	return 0, nil, fmt.Errorf("found %s where %s belongs", data.Kind(), want)
}

// readFile walks the one map that is all of data. It skips members that
// have no reader, and refuses a second one that has.
func readFile(data msgpack.Value, readers map[string]func(msgpack.Value) (msgpack.Value, error)) error {
	if data.Kind() != msgpack.Map {
		return errors.New("not a msgpack map")
	}
	rest, err := eachMember(data, func(key []byte, data msgpack.Value) (rest msgpack.Value, err error) {
		switch read, known := readers[string(key)]; {
		case !known:
			_, rest, err = data.Cut()
		case read == nil:
			err = errors.New("it appears twice")
		default:
			readers[string(key)] = nil
			rest, err = read(data)
		}
		if err != nil {
			return nil, fmt.Errorf("%.80q: %w", key, err)
		}
		return rest, nil
	})
	if err == nil && len(rest) > 0 {
		return errTrailing
	}
	return err
}
