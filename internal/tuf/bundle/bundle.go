// Package bundle encodes the two unsigned files that save a client round
// trips: bundles and hints. Nothing that it decodes is trusted.
package bundle

import (
	"bytes"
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
	var w writer
	w.Grow(len(b.Snapshot) + len(b.Targets) + 2048)
	w.mapOf(5)
	w.text("roots")
	w.arrayOf(len(b.Roots))
	for _, root := range b.Roots {
		w.binary(root)
	}
	w.text("snapshot")
	w.binary(b.Snapshot)
	w.text("targets")
	w.binary(b.Targets)
	w.text("timestamp")
	w.binary(b.Timestamp)
	w.text("version")
	w.number(version)
	return zst.CompressTightly(w.Bytes())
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

// writer has no errors to return, since writing to a buffer cannot fail.
type writer struct {
	bytes.Buffer
	encoder *msgpack.Encoder
}

func (w *writer) mapOf(n int) {
	if w.encoder == nil {
		w.encoder = msgpack.NewEncoder(&w.Buffer)
	}
	_ = w.encoder.EncodeMapLen(n)
}

func (w *writer) arrayOf(n int)      { _ = w.encoder.EncodeArrayLen(n) }
func (w *writer) text(s string)      { _ = w.encoder.EncodeString(s) }
func (w *writer) binary(data []byte) { _ = w.encoder.EncodeBytes(data) }
func (w *writer) number(n int64)     { _ = w.encoder.EncodeInt(n) }
