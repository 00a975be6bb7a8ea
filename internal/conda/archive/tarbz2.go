package archive

import (
	"bufio"
	"bytes"
	"errors"
	"io"

	"github.com/dsnet/compress/bzip2"
)

func walkTarBz2(file *io.SectionReader, search Search) error {
	// Some tar programs pad the file with up to 10 kB of zeros.
	tail := make([]byte, min(file.Size(), 16<<10))
	if _, err := file.ReadAt(tail, file.Size()-int64(len(tail))); err != nil && len(tail) > 0 {
		return err
	}
	if !endsStream(tail) {
		return errors.New("it is truncated, or not a .tar.bz2 archive")
	}
	// The standard library's decoder takes 3.6 MB even for a tiny archive. This one
	// is never reused, since its Reset keeps what was not read of the last stream.
	decoder, err := bzip2.NewReader(bufio.NewReader(io.NewSectionReader(file, 0, file.Size())), nil)
	if err != nil {
		return err
	}
	return walkTar(decoder, search)
}

// endsStream looks for how bzip2 ends: a 48-bit mark at any bit, a 32-bit
// checksum, and then only zeros.
func endsStream(tail []byte) bool {
	const mark, markBits, checksumBits = 0x177245385090, 48, 32
	used := len(bytes.TrimRight(tail, "\x00"))
	var window uint64
	for bit := max(0, used-11) * 8; bit < min(len(tail)*8-checksumBits, used*8+8); bit++ {
		window = window<<1 | uint64(tail[bit/8]>>(7-bit%8)&1)
		if window&(1<<markBits-1) == mark {
			return true
		}
	}
	return false
}
