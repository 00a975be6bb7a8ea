package record

import (
	"errors"
	"fmt"
	"unicode/utf8"

	"github.com/tufshard/tufshard/internal/pack"
)

var errTrailing = errors.New("more data follows the msgpack map")

// eachMember walks the map at the start of data, where nil is an empty map.
// read gets the bytes from a member's value on, and returns what follows it.
func eachMember(data pack.Value, read func(key []byte, data pack.Value) (pack.Value, error)) (_ pack.Value, err error) {
	n, rest, err := open(data, pack.Map)
	for ; n > 0 && err == nil; n-- {
		key, after, ok := rest.CutString()
		if !ok || !utf8.Valid(key) {
			return nil, pack.ErrDamaged
		}
		rest, err = read(key, after)
	}
	return rest, err
}

// open takes nil for an empty map or array.
func open(data pack.Value, want pack.Kind) (n int, rest pack.Value, err error) {
	if n, rest, ok := data.Open(want); ok {
		return n, rest, nil
	}
	switch data.Kind() {
	case pack.Nil:
		return 0, data[1:], nil
	case pack.Invalid:
		return 0, nil, pack.ErrDamaged
	}
	return 0, nil, fmt.Errorf("found %s where %s belongs", data.Kind(), want)
}

// readDocument walks the one map that is all of data. It skips members that
// have no reader, and refuses a second one that has.
func readDocument(data pack.Value, readers map[string]func(pack.Value) (pack.Value, error)) error {
	if data.Kind() != pack.Map {
		return errors.New("not a msgpack map")
	}
	rest, err := eachMember(data, func(key []byte, data pack.Value) (rest pack.Value, err error) {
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
