package channel

// Note returns what KeepNote stored for this channel, or nil. It may be damaged.
func (c *Channel) Note(name string) []byte { return c.state.Note(name) }

// KeepNote stores, under a file name, something whose loss only costs time.
func (c *Channel) KeepNote(name string, data []byte) { c.state.KeepNote(name, data) }
