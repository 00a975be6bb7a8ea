package indexfile

import (
	"fmt"
	"os"
	"runtime/debug"
	"slices"
	"sync"

	"github.com/edsrzf/mmap-go"
)

// The system may map a whole region for the sake of one byte. Pages are handed
// back after a few, so that a long answer does not look as large as the file.
const (
	regionSize = 2 << 20
	maxRegions = 4
)

// mapping is a read-only map of a file that anyone may change at any time.
type mapping struct {
	data mmap.MMap

	mu       sync.Mutex
	resident []uint64 // the regions read since the last release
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
	m.touched(offset / regionSize)
	return data, nil
}

func (m *mapping) touched(region uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if slices.Contains(m.resident, region) {
		return
	}
	if m.resident = append(m.resident, region); len(m.resident) > maxRegions {
		m.resident = m.resident[:0]
		releasePages(m.data)
	}
}
