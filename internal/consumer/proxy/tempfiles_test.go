package proxy

import (
	"io"
	"os"
	"strconv"
	"testing"
)

func TestOnlyIdleFilesAreDropped(t *testing.T) {
	s, fills := newTempFiles(), 0
	open := func(tag string, size int64) (*io.SectionReader, func()) {
		content, release, err := s.resource(tag, size, func(file *os.File) error {
			fills++
			return file.Truncate(size)
		}).open(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		s.filling.Wait()
		return content, release
	}
	busy, done := open("busy", 1)
	for i := range maxIdleFiles + 10 {
		_, release := open(strconv.Itoa(i), 1)
		release()
	}
	if len(s.byTag) != maxIdleFiles+1 || s.byTag["0"] != nil {
		t.Errorf("it holds %d files", len(s.byTag))
	}
	for range 2 {
		_, release := open("huge", maxIdleBytes+1)
		release()
	}
	if len(s.byTag) != 2 || fills != maxIdleFiles+12 {
		t.Errorf("it holds %d files after %d fills", len(s.byTag), fills)
	}
	s.close()
	if _, err := io.ReadAll(busy); err != nil {
		t.Error(err)
	}
	if done(); len(s.byTag) > 0 {
		t.Errorf("%d files outlast it", len(s.byTag))
	}
}
