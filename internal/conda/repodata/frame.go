package repodata

import (
	"bytes"
	"cmp"
	"slices"
	"sync"

	"github.com/klauspost/compress/zstd"

	"github.com/tufshard/tufshard/internal/codec/zst"
)

// Some clients stop after a file's first zstd frame, so there must be only one. A frame is
// a header and then blocks (RFC 8878). The blocks of a fresh encoder refer to nothing before
// them, not even to the first repeat offsets, so they can stand anywhere in any frame.

const zstdWindow = 8 << 20

// lastBlock is an empty raw block that ends a frame.
var lastBlock = []byte{1, 0, 0}

// encoders are kept for the next call, since making one takes longer than a small subdir does.
var encoders = sync.Pool{New: func() any {
	// Only an option can fail.
	encoder, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedDefault), zstd.WithWindowSize(zstdWindow), zstd.WithEncoderConcurrency(1))
	return encoder
}}

func frameHeader(size int64, checksum bool) []byte {
	// conda needs the size, and only a single segment can declare one under 256 bytes.
	header := zstd.Header{FrameContentSize: uint64(size), SingleSegment: size < 256, WindowSize: zstdWindow, HasCheckSum: checksum}
	text, _ := header.AppendTo(nil) // it never fails
	return text
}

// toBlocks compresses a text that is not empty.
func toBlocks(text []byte) ([]byte, error) {
	encoder := encoders.Get().(*zstd.Encoder)
	defer encoders.Put(encoder)
	var frame bytes.Buffer
	encoder.Reset(&frame)
	_, err := encoder.Write(text)
	if err = cmp.Or(err, encoder.Flush()); err != nil {
		return nil, err
	}
	return new(zstd.Header).DecodeAndStrip(frame.Bytes())
}

// fromBlocks reverses toBlocks.
func fromBlocks(blocks []byte, size int64) ([]byte, error) {
	return zst.Decompress(slices.Concat(frameHeader(size, false), blocks, lastBlock), size)
}
