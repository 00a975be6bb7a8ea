// Package digest takes the SHA-256 of streams and of bytes.
package digest

import (
	"crypto/sha256"
	"encoding/hex"
	"io"
	"sync"
)

var buffers = sync.Pool{New: func() any { return new([32 << 10]byte) }}

// Of reads r to its end, and returns the hash and the length of what it read.
func Of(r io.Reader) (sum [32]byte, size int64, err error) {
	buffer := buffers.Get().(*[32 << 10]byte)
	defer buffers.Put(buffer)
	hash := sha256.New()
	// The wrapper hides WriteTo, which would bring a buffer of its own.
	size, err = io.CopyBuffer(hash, struct{ io.Reader }{r}, buffer[:])
	return [32]byte(hash.Sum(nil)), size, err
}

// Hex is the hash of data, in lower case.
func Hex(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}
