// Package lockfile reads what pins an environment's packages: pixi.lock, conda-lock.yml,
// an explicit list, or the environment's own folder. Begin at [Read].
//
// Where an installer could read a file otherwise than this package does, the file is refused.
package lockfile

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"unicode"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/conda/location"
)

// maxSize limits a lock file, and one record of an environment. Real ones stay under 20 MB.
const maxSize = 256 << 20

// Entry is one conda archive. Its hashes are lower-case hex, or empty.
type Entry struct {
	Location location.Location
	// Name is the package's name, if the file gives it.
	Name        string
	SHA256, MD5 string
	// ByMD5 says that its installer goes by the MD5 even beside a SHA-256.
	ByMD5 bool
}

// Lock is the content of one path.
type Lock struct {
	Path    string
	Entries []Entry
	// PyPI and Source count the entries that are no conda archives.
	PyPI, Source int
	// IsEnvironment says that the entries are the records of what was installed.
	IsEnvironment bool
}

// Read tells a file's kind by its content. Errors are of kind fault.Input.
func Read(path string) (*Lock, error) {
	lock := &Lock{Path: path}
	if err := lock.read(); err != nil {
		return nil, fault.Input.Errorf("%s: %w", path, err)
	}
	return lock, nil
}

func (l *Lock) read() error {
	file, err := os.Open(l.Path)
	if err != nil {
		return errors.Unwrap(err)
	}
	defer file.Close()
	if info, err := file.Stat(); err == nil && info.IsDir() {
		return l.readEnvironment()
	}
	content, err := text.ReadAll(file, maxSize)
	switch {
	case err != nil:
		return err
	case isExplicit(content):
		return l.readExplicit(string(content))
	}
	return l.readYAML(content)
}

// bareScheme is a URL's start without its //, which some parsers supply. One letter is a drive.
var bareScheme = regexp.MustCompile(`^[A-Za-z][\w+.-]+:([^/]|/[^/]|/?$)`)

// isPlain reports whether an address has nothing that an installer would tidy into another address.
func isPlain(address string) bool {
	return address == strings.TrimSpace(address) && !strings.ContainsFunc(address, unicode.IsControl) && !bareScheme.MatchString(address)
}

// add takes a relative path from the folder of the lock file.
func (l *Lock) add(address, name, sha256, md5 string) error {
	if !isPlain(address) {
		return fmt.Errorf("the address of conda package %d is neither a plain URL nor a path", len(l.Entries)+1)
	}
	if address != "" && !strings.Contains(address, "://") && !filepath.IsAbs(address) {
		address = filepath.Join(filepath.Dir(l.Path), address)
	}
	entry := Entry{Name: strings.ToLower(name), SHA256: strings.ToLower(sha256), MD5: strings.ToLower(md5)}
	if address != "" {
		entry.Location, _ = location.Parse(address) // it is then on no channel
	}
	if !isHash(entry.SHA256, 64) || !isHash(entry.MD5, 32) {
		return fmt.Errorf("the hash of %s is neither a SHA-256 nor an MD5 in hex", entry.Location)
	}
	l.Entries = append(l.Entries, entry)
	return nil
}

func isHash(hex string, length int) bool {
	return hex == "" || len(hex) == length && strings.Trim(hex, "0123456789abcdef") == ""
}
