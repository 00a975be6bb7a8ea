// Package zst compresses whole files as every conda client can read them, and
// decompresses within a limit. Begin with [Compress] and [Decompress].
package zst

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/klauspost/compress/zstd"
)

// ErrTooLarge means that data decodes to more than the caller allows.
var ErrTooLarge = errors.New("decoded size is over the limit")

// MaxWindow is the largest window that the zstd tool accepts by default.
const MaxWindow = 128 << 20

var quick, thorough = encoderAt(zstd.SpeedFastest), encoderAt(zstd.SpeedDefault)

func encoderAt(level zstd.EncoderLevel) func() *zstd.Encoder {
	return sync.OnceValue(func() *zstd.Encoder {
		// A single segment always declares its content size, which conda needs.
		e, err := zstd.NewWriter(nil, zstd.WithEncoderLevel(level), zstd.WithSingleSegment(true), zstd.WithEncoderCRC(false),
			zstd.WithZeroFrames(true), zstd.WithAllLitEntropyCompression(true))
		if err != nil {
			panic(err) // the options are constants
		}
		return e
	})
}

var decoder = sync.OnceValue(func() *zstd.Decoder {
	d, err := zstd.NewReader(nil, zstd.WithDecoderConcurrency(0), zstd.WithDecodeAllCapLimit(true))
	if err != nil {
		panic(err) // the options are constants
	}
	return d
})

// Compress returns one frame that declares its content size. On shards,
// the fastest level takes half the time of the next for 2% more bytes.
func Compress(data []byte) []byte {
	return quick().EncodeAll(data, make([]byte, 0, len(data)/3+64))
}

// CompressTightly is Compress for indexes and roles. They are mostly hashes, which
// the fastest level gives up on, and every client downloads them.
func CompressTightly(data []byte) []byte {
	return thorough().EncodeAll(data, make([]byte, 0, len(data)+64))
}

// Decompress refuses to produce more than limit bytes.
func Decompress(data []byte, limit int64) ([]byte, error) {
	var header zstd.Header
	if err := header.Decode(data); err != nil {
		return nil, fmt.Errorf("not zstd data: %w", err)
	}
	if !header.HasFCS {
		return decompressStream(data, limit)
	}
	if header.FrameContentSize > uint64(limit) {
		return nil, tooLarge(limit)
	}
	// The spare bytes let the decoder use its fast copy loop.
	out, err := decoder().DecodeAll(data, make([]byte, 0, header.FrameContentSize+16))
	if errors.Is(err, zstd.ErrDecoderSizeExceeded) || int64(len(out)) > limit {
		return decompressStream(data, limit) // more frames follow the first
	}
	if err != nil {
		return nil, fmt.Errorf("damaged zstd data: %w", err)
	}
	return out, nil
}

// decompressStream measures before it keeps, so that a bomb costs only a window.
func decompressStream(data []byte, limit int64) ([]byte, error) {
	d, err := zstd.NewReader(bytes.NewReader(data), zstd.WithDecoderConcurrency(1), zstd.WithDecoderLowmem(true),
		zstd.WithDecoderMaxWindow(uint64(min(max(limit, 8<<20), MaxWindow))))
	if err != nil {
		return nil, err
	}
	defer d.Close()
	size, err := io.Copy(io.Discard, io.LimitReader(d, limit+1))
	if size > limit || errors.Is(err, zstd.ErrWindowSizeExceeded) || errors.Is(err, zstd.ErrDecoderSizeExceeded) {
		return nil, tooLarge(limit)
	}
	if err != nil {
		return nil, fmt.Errorf("damaged zstd data: %w", err)
	}
	return d.DecodeAll(data, make([]byte, 0, size))
}

func tooLarge(limit int64) error { return fmt.Errorf("%w of %d bytes", ErrTooLarge, limit) }
