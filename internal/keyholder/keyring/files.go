package keyring

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/tufshard/tufshard/internal/base/atomicfile"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/keys"
)

// CreateFile durably writes a new file. It never replaces one, since that
// could be the only copy of a key.
func CreateFile(path string, data []byte, mode fs.FileMode) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if errors.Is(err, fs.ErrExist) {
		return fault.Input.Errorf("%s already exists, and is never overwritten", path)
	}
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return atomicfile.SyncDir(filepath.Dir(path))
}

// KeyBase is the path, less its extension, of a key that tufshard made for a role.
func KeyBase(dir, role string, key keys.PublicKey) string {
	return filepath.Join(dir, fmt.Sprintf("%s-%.8s", role, key.ID()))
}

// SaveKey writes base.key, encrypted unless the passphrase is empty, and base.pub.
func SaveKey(base string, signer *keys.Signer, passphrase []byte) error {
	private, err := signer.PrivatePEM(passphrase)
	if err != nil {
		return err
	}
	public, err := signer.Public().PEM()
	if err != nil {
		return err
	}
	// A .pub of another key would hide this one from Find.
	if _, err := os.Lstat(base + ".pub"); err == nil {
		return fault.Input.Errorf("%s.pub already exists, and is never overwritten", base)
	}
	if err := CreateFile(base+".key", private, 0o600); err != nil {
		return err
	}
	return CreateFile(base+".pub", public, 0o644)
}

// ReadPassphrase returns the first line of a file.
func ReadPassphrase(path string) ([]byte, error) {
	text, err := text.ReadFile(path, maxKeyFileSize)
	if err != nil {
		return nil, fault.Input.Errorf("reading the passphrase: %w", err)
	}
	if end := bytes.IndexAny(text, "\r\n"); end >= 0 {
		text = text[:end]
	}
	if len(text) == 0 {
		return nil, fault.Input.Errorf("the first line of %s, which should be the passphrase, is empty", path)
	}
	return text, nil
}

// CheckAbsent refuses a path for output that is taken, perhaps by a key.
func CheckAbsent(path string) error {
	if _, err := os.Lstat(path); err == nil {
		return fault.Input.Errorf("%s already exists, and is never overwritten; name another file", path)
	}
	if _, err := os.Stat(filepath.Dir(path)); err != nil {
		return fault.Input.Wrap(err)
	}
	return nil
}
