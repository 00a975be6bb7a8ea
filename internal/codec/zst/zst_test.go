package zst

import (
	"bytes"
	"errors"
	"testing"

	"github.com/klauspost/compress/zstd"
)

func TestTinyAndHugeFramesDeclareTheirSize(t *testing.T) {
	for _, size := range []int{0, 1, 255, 20 << 20} {
		data := bytes.Repeat([]byte{'x'}, size)
		frame := Compress(data)
		var header zstd.Header
		if err := header.Decode(frame); err != nil || !header.HasFCS || header.FrameContentSize != uint64(size) {
			t.Errorf("%d bytes: header %+v, %v", size, header, err)
		}
		if got, err := Decompress(frame, int64(size)); err != nil || !bytes.Equal(got, data) {
			t.Errorf("%d bytes came back as %d, %v", size, len(got), err)
		}
	}
}

func TestLimit(t *testing.T) {
	data := make([]byte, 1<<20)
	var undeclared bytes.Buffer
	w, _ := zstd.NewWriter(&undeclared)
	_, _ = w.Write(data)
	_ = w.Close()
	for name, frames := range map[string][]byte{
		"declared":   Compress(data),
		"undeclared": undeclared.Bytes(),
		"two frames": append(Compress(data[:1]), Compress(data[1:])...),
	} {
		if got, err := Decompress(frames, 1<<20); err != nil || !bytes.Equal(got, data) {
			t.Errorf("%s, at the limit: %d bytes, %v", name, len(got), err)
		}
		if _, err := Decompress(frames, 1<<20-1); !errors.Is(err, ErrTooLarge) {
			t.Errorf("%s, over the limit: %v", name, err)
		}
	}
}
