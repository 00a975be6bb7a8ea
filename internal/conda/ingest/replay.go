package ingest

import (
	"io"

	"github.com/tufshard/tufshard/internal/base/spill"
)

// replay lets a file, a pipe or a download be read from its start a second time.
type replay struct {
	source io.Reader
	seen   *spill.Streams // nil if source is a file that can seek
}

func newReplay(source io.Reader, tempDir string) *replay {
	if seeker, ok := source.(io.Seeker); ok {
		if offset, err := seeker.Seek(0, io.SeekCurrent); err == nil && offset == 0 {
			return &replay{source: source}
		}
	}
	return &replay{source: source, seen: spill.New(tempDir, memoryLimit)}
}

// Read is the first reading.
func (r *replay) Read(p []byte) (int, error) {
	n, err := r.source.Read(p)
	if r.seen != nil {
		if err := r.seen.Append(0, p[:n]); err != nil {
			return 0, err
		}
	}
	return n, err
}

func (r *replay) rewound() (io.Reader, error) {
	if r.seen != nil {
		return io.MultiReader(r.seen.Reader(0), r.source), nil
	}
	_, err := r.source.(io.Seeker).Seek(0, io.SeekStart)
	return r.source, err
}

func (r *replay) close() {
	if r.seen != nil {
		_ = r.seen.Close() // nothing was written that anyone needs
	}
}
