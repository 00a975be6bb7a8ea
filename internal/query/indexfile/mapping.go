package indexfile

import (
	"fmt"
	"os"
	"runtime/debug"
	"sync/atomic"

	"github.com/edsrzf/mmap-go"
)

// maxResident is how much is read before the pages are handed back, so that an
// answer that crosses the whole file does not look as large as the file.
const maxResident = 8 << 20

// mapping is a read-only map of a file that anyone may change at any time.
type mapping struct {
	data mmap.MMap
	read atomic.Uint64
}

func mapFile(path string) (*mapping, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() || info.Size() < headerSize+trailerSize {
		return nil, fmt.Errorf("%w: it is not a file, or too short", ErrDamaged)
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := mmap.Map(file, mmap.RDONLY, 0)
	if err != nil {
		return nil, err
	}
	return &mapping{data: data}, nil
}

func (m *mapping) size() uint64 { return uint64(len(m.data)) }

// copyOut is the only code that touches the map. It copies, because mapped
// bytes can change after they were checked.
func (m *mapping) copyOut(offset uint64, length uint32) (data []byte, err error) {
	if offset > m.size() || uint64(length) > m.size()-offset {
		return nil, fmt.Errorf("%w: a part lies beyond its end", ErrDamaged)
	}
	// A file that shrinks while it is mapped makes the read fault.
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer catch(&err)
	data = append(data, m.data[offset:][:length]...)
	// The system maps the pages around a read as well.
	const neighbours = 64 << 10
	if m.read.Add(uint64(length)+neighbours) > maxResident {
		m.read.Store(0)
		releasePages(m.data)
	}
	return data, nil
}
