package proxy

import (
	"io"
	"os"
	"strconv"
	"testing"
)

func TestTheShelfDropsOnlyIdleFiles(t *testing.T) {
	s, fills := newShelf(), 0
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
	if len(s.items) != maxIdleFiles+1 || s.items["0"] != nil {
		t.Errorf("it holds %d files", len(s.items))
	}
	for range 2 {
		_, release := open("huge", maxIdleBytes+1)
		release()
	}
	if len(s.items) != 2 || fills != maxIdleFiles+12 {
		t.Errorf("it holds %d files after %d fills", len(s.items), fills)
	}
	s.close()
	if _, err := io.ReadAll(busy); err != nil {
		t.Error(err)
	}
	if done(); len(s.items) > 0 {
		t.Errorf("%d files outlast it", len(s.items))
	}
}
