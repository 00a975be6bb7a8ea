package cache

import "path/filepath"

// noteFile cannot be the name of a repo's copy, and goes when the channel is reset.
func (c *Channel) noteFile(name string) string { return filepath.Join(c.copiesDir(), "note-"+name) }

// Note returns what a command last kept under a file name, or nil. It may be damaged.
func (c *Channel) Note(name string) []byte {
	if c.dir == "" {
		return nil
	}
	data, _ := readCopy(c.noteFile(name))
	return data
}

// KeepNote stores something whose loss only costs time.
func (c *Channel) KeepNote(name string, data []byte) {
	if c.dir != "" {
		_, _ = writeCopy(c.noteFile(name), data)
	}
}
