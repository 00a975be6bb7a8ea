package config

import (
	"bytes"
	"regexp"
	"slices"

	"github.com/pelletier/go-toml/v2"

	"github.com/tufshard/tufshard/internal/base/atomicfile"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/text"
)

// WithLedger prepares to change the file's ledger setting, and leaves its other lines as they are.
func (c Config) WithLedger(location string) (save func() error, err error) {
	file := c.Path(FileName)
	text, err := text.ReadFile(file, maxSize)
	if err != nil {
		return nil, err
	}
	line, err := toml.Marshal(map[string]string{"ledger": location})
	if err != nil {
		return nil, err
	}
	if id := []byte("channel_id = '" + c.ChannelID + "'\n"); c.ChannelID != "" && !bytes.Contains(text, []byte(c.ChannelID)) {
		line = append(line, id...)
	}
	if old := regexp.MustCompile(`(?m)^[ \t]*["']?ledger["']?[ \t]*=.*\n?`).FindIndex(text); old != nil && !inTable(text[:old[0]]) {
		text = slices.Concat(text[:old[0]], line, text[old[1]:])
	} else {
		text = slices.Concat(line, text)
	}
	if changed := (Config{}); toml.Unmarshal(text, &changed) != nil || changed.Ledger != location {
		return nil, fault.Input.Errorf("cannot change the ledger setting of %s; write it on one line", file)
	}
	// Only its owner may read the file, since a URL may hold a password.
	return func() error { return atomicfile.WriteBytes(file, atomicfile.Options{Mode: 0o600, Durable: true}, text) }, nil
}

func inTable(before []byte) bool { return regexp.MustCompile(`(?m)^[ \t]*\[`).Match(before) }
