// Package bundle encodes the two unsigned files that save a client round
// trips: bundles and hints. Nothing that it decodes is trusted. Begin with
// [Decode] and [DecodeHints].
package bundle

import (
	"errors"
	"fmt"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/tufshard/tufshard/internal/codec/zst"
)

const (
	version = 1
	// RecentRoots is how many roots a publisher bundles, apart from the anchor.
	RecentRoots = 16
	// maxRoots is how many roots a reader takes.
	maxRoots = 256
	// MaxSize limits a bundle, compressed or not.
	MaxSize = 32 << 20
)

// Bundle holds the files of a repo's current roles.
type Bundle struct {
	Roots                        [][]byte
	Timestamp, Snapshot, Targets []byte
}

// Encode returns the bundle's file.
func (b Bundle) Encode() []byte {
	// The keys stand in byte order, as in every map that tufshard writes.
	data, _ := msgpack.Marshal(struct { // none of these types can fail
		Roots     [][]byte `msgpack:"roots"`
		Snapshot  []byte   `msgpack:"snapshot"`
		Targets   []byte   `msgpack:"targets"`
		Timestamp []byte   `msgpack:"timestamp"`
		Version   int      `msgpack:"version"`
	}{append([][]byte{}, b.Roots...), b.Snapshot, b.Targets, b.Timestamp, version})
	return zst.CompressTightly(data)
}

// Decode reads a bundle of at most limit decoded bytes.
func Decode(file []byte, limit int64) (Bundle, error) {
	var b Bundle
	var got int64
	err := decodeMap(file, limit, func(key string, r *reader) (err error) {
		switch key {
		case "version":
			got, err = r.DecodeInt64()
		case "roots":
			err = r.list(maxRoots, func(root []byte) { b.Roots = append(b.Roots, root) })
		case "timestamp":
			b.Timestamp, err = r.bytes()
		case "snapshot":
			b.Snapshot, err = r.bytes()
		case "targets":
			b.Targets, err = r.bytes()
		default:
			err = r.skip(maxDepth)
		}
		return err
	})
	switch {
	case err != nil:
		return Bundle{}, fmt.Errorf("not a valid bundle: %w", err)
	case got != version:
		return Bundle{}, fmt.Errorf("bundle version %d is not supported", got)
	case len(b.Roots) == 0 || len(b.Timestamp) == 0 || len(b.Snapshot) == 0 || len(b.Targets) == 0:
		return Bundle{}, errors.New("not a valid bundle: a role is missing")
	}
	return b, nil
}
