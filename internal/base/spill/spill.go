// Package spill collects numbered streams of bytes in memory, and moves them to
// one temporary file when they grow. Begin with [New].
package spill

import (
	"fmt"
	"io"
	"os"
)

// Streams may be read from several goroutines once nothing is appended any more.
type Streams struct {
	dir      string
	limit    int
	buffered int
	streams  []stream
	file     *os.File
	fileSize int64
	unlinked bool
}

// stream is its extents, followed by its tail.
type stream struct {
	extents []extent
	tail    []byte
	size    int64
}

type extent struct{ offset, size int64 }

// New returns streams that keep about limit bytes in memory, and the rest in
// dir, or in the system's temporary folder if dir is empty.
func New(dir string, limit int) *Streams { return &Streams{dir: dir, limit: limit} }

// Append adds data to stream id. Its bytes stay together, in memory or on disk.
func (s *Streams) Append(id int, data []byte) error {
	for id >= len(s.streams) {
		s.streams = append(s.streams, stream{})
	}
	st := &s.streams[id]
	st.tail = append(st.tail, data...)
	st.size += int64(len(data))
	if s.buffered += len(data); s.buffered <= s.limit {
		return nil
	}
	if err := s.flush(); err != nil {
		return fmt.Errorf("writing a temporary file: %w", err)
	}
	return nil
}

func (s *Streams) flush() (err error) {
	if s.file == nil {
		if s.file, err = os.CreateTemp(s.dir, "tufshard-spill-*"); err != nil {
			return err
		}
		// Where an open file can lose its name, not even a crash leaves it behind.
		s.unlinked = os.Remove(s.file.Name()) == nil
	}
	for i := range s.streams {
		st := &s.streams[i]
		if len(st.tail) == 0 {
			continue
		}
		if _, err := s.file.WriteAt(st.tail, s.fileSize); err != nil {
			return err
		}
		st.extents = append(st.extents, extent{s.fileSize, int64(len(st.tail))})
		s.fileSize += int64(len(st.tail))
		st.tail = st.tail[:0]
		if cap(st.tail) > 4*s.limit/len(s.streams) { // or every stream would keep its largest buffer
			st.tail = nil
		}
	}
	s.buffered = 0
	return nil
}

// Size is the length of stream id.
func (s *Streams) Size(id int) int64 {
	if id >= len(s.streams) {
		return 0
	}
	return s.streams[id].size
}

// ReadAt fills p from an offset of stream id.
func (s *Streams) ReadAt(id int, p []byte, offset int64) error {
	if offset+int64(len(p)) > s.Size(id) {
		return io.ErrUnexpectedEOF
	}
	if len(p) == 0 {
		return nil
	}
	for _, e := range s.streams[id].extents {
		if offset >= e.size {
			offset -= e.size
			continue
		}
		n, err := s.file.ReadAt(p[:min(int64(len(p)), e.size-offset)], e.offset+offset)
		if err != nil {
			return fmt.Errorf("reading a temporary file: %w", err)
		}
		if p, offset = p[n:], 0; len(p) == 0 {
			return nil
		}
	}
	copy(p, s.streams[id].tail[offset:])
	return nil
}

// Reader reads stream id as far as it goes now.
func (s *Streams) Reader(id int) io.Reader {
	return io.NewSectionReader(streamReader{s, id}, 0, s.Size(id))
}

type streamReader struct {
	streams *Streams
	id      int
}

func (r streamReader) ReadAt(p []byte, offset int64) (int, error) {
	if err := r.streams.ReadAt(r.id, p, offset); err != nil {
		return 0, err
	}
	return len(p), nil
}

// Close frees the memory and deletes the file.
func (s *Streams) Close() error {
	file := s.file
	s.file, s.streams = nil, nil
	if file == nil {
		return nil
	}
	if err := file.Close(); err != nil || s.unlinked {
		return err
	}
	return os.Remove(file.Name())
}
