//go:build !linux

package store

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
)

// Only Linux can sync a file system and wait for it, so no write is in bulk here.
const canSyncAll = false

func syncAll(string) error { return errors.ErrUnsupported }

func writeUnsynced(string, []byte, bool) error { return errors.ErrUnsupported }

// renameNew fails with fs.ErrExist rather than replace a file. The old name
// goes with its scratch folder.
func renameNew(from, to string) error { return os.Link(from, to) }

// OnNetwork knows here only of Windows's shares, by their names.
func OnNetwork(dir string) bool { return strings.HasPrefix(filepath.VolumeName(dir), `\\`) }
