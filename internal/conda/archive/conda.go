package archive

import (
	"archive/zip"
	"errors"
	"fmt"
	"io"
	"math"
	"strings"
	"sync"

	"github.com/klauspost/compress/zstd"

	"github.com/tufshard/tufshard/internal/codec/zst"
)

// maxDirectory limits the zip directory, which normally lists three files.
const maxDirectory = 1 << 20

var decoders = sync.Pool{New: func() any {
	d, err := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderLowmem(true),
		zstd.WithDecoderMaxWindow(zst.MaxWindow))
	if err != nil {
		panic(err) // the options are constants
	}
	return d
}}

func walkConda(file *io.SectionReader, search Search) error {
	budget := &budgetReader{file, maxDirectory}
	outer, err := zip.NewReader(budget, file.Size())
	if err != nil {
		return fmt.Errorf("it is truncated, or not a .conda archive: %w", err)
	}
	budget.left = math.MaxInt64
	parts, err := findParts(outer)
	if err != nil {
		return err
	}
	compressed, err := parts[search.Part].Open()
	if err != nil {
		return fmt.Errorf("it is damaged: %w", err)
	}
	defer compressed.Close()
	decoder := decoders.Get().(*zstd.Decoder)
	defer decoders.Put(decoder)
	if err := decoder.Reset(compressed); err != nil {
		return err
	}
	return walkTar(decoder, search)
}

// findParts insists on one of each, so that no installer can pick another than ours.
func findParts(outer *zip.Reader) (map[Part]*zip.File, error) {
	parts := map[Part]*zip.File{}
	for _, part := range []Part{Info, Payload} {
		for _, member := range outer.File {
			if !strings.HasPrefix(member.Name, string(part)) || !strings.HasSuffix(member.Name, ".tar.zst") {
				continue
			}
			if parts[part] != nil {
				return nil, fmt.Errorf("it has more than one %s*.tar.zst", part)
			}
			parts[part] = member
		}
		if parts[part] == nil {
			return nil, fmt.Errorf("it has no %s*.tar.zst", part)
		}
	}
	return parts, nil
}

type budgetReader struct {
	file io.ReaderAt
	left int64
}

func (b *budgetReader) ReadAt(p []byte, offset int64) (int, error) {
	if b.left -= int64(len(p)); b.left < 0 {
		return 0, errors.New("its zip directory is over the limit of 1 MiB")
	}
	return b.file.ReadAt(p, offset)
}
