// Package remembered keeps the channels that a user trusts, each with its root, in
// channels.toml files. Begin at [Files].
package remembered

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/settings"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/conda/location"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

const (
	version = 1
	// maxSize allows thousands of channels.
	maxSize = 16 << 20
)

// Channel is one [[channel]] table.
type Channel struct {
	Name         string   `toml:"name"`
	URL          string   `toml:"url"`
	Mirrors      []string `toml:"mirrors,omitempty"`
	RequireOwned []string `toml:"require_owned,omitempty"`
	TokenFile    string   `toml:"token_file,omitempty"`
	// BaseURL is the one that the channel signed when it was added.
	BaseURL string `toml:"base_url,omitempty"`
	Root    string `toml:"root"`

	// File is where it is kept.
	File string `toml:"-"`
}

type document struct {
	Version  int       `toml:"version,omitempty"`
	Channels []Channel `toml:"channel"`
}

// CheckName refuses a name that would not do as the first part of a proxy's paths.
func CheckName(name string) error {
	if layout.CheckName(name) != nil || slices.Contains(layout.Platforms(), name) {
		return fault.Input.Errorf("%.80q cannot name a channel: use up to 64 lower-case letters, digits and -._ that are no platform's name", name)
	}
	return nil
}

// Location is the channel's URL without its secrets.
func (c Channel) Location() location.Location {
	at, _ := location.Parse(c.URL)
	return at
}

func (c Channel) check() error {
	if err := CheckName(c.Name); err != nil {
		return err
	}
	for _, address := range append([]string{c.URL}, c.Mirrors...) {
		if _, err := location.Parse(address); err != nil || address == "" {
			return fmt.Errorf("channel %s: its url and each of its mirrors must be a URL or a folder", c.Name)
		}
	}
	if _, _, err := trust.ParseShipped([]byte(c.Root)); err != nil {
		return fmt.Errorf("channel %s: %w", c.Name, err)
	}
	return nil
}

// Files says where channels are remembered.
type Files struct {
	// Own is the file to change: the user's, or one that they named. It is empty if they have no home.
	Own string
	// Named says that Own was named, and so must exist.
	Named bool
	// System is the administrator's file, or empty.
	System string
}

// Find returns the named file alone, or else the user's and the system's. It never looks in the current folder.
func Find(named string) (Files, error) {
	if named != "" {
		absolute, err := filepath.Abs(named)
		return Files{Own: absolute, Named: true}, err
	}
	var files Files
	if dir, err := os.UserConfigDir(); err == nil && filepath.IsAbs(dir) {
		files.Own = filepath.Join(dir, "tufshard", "channels.toml")
	}
	if files.System = systemFile(); files.System != "" && !filepath.IsAbs(files.System) {
		return files, fault.Input.Errorf("TUFSHARD_SYSTEM_CHANNELS must be an absolute path")
	}
	return files, nil
}

// systemFile has no default on Windows, where any user can make a folder in ProgramData.
func systemFile() string {
	if file := os.Getenv("TUFSHARD_SYSTEM_CHANNELS"); file != "" || runtime.GOOS == "windows" {
		return file
	}
	return "/etc/tufshard/channels.toml"
}

// Load returns the system's channels, and then the user's. Where both have a name for
// one URL, the system's entry counts, with what either requires to be owned.
func (f Files) Load() ([]Channel, error) {
	if _, err := os.Stat(f.Own); f.Named && err != nil {
		return nil, fault.Input.Errorf("read the channels: %w", err)
	}
	system, err := load(f.System)
	if err != nil {
		return nil, err
	}
	own, err := load(f.Own)
	all := system
	for _, c := range own {
		if i := slices.IndexFunc(system, func(s Channel) bool { return s.Name == c.Name }); i < 0 {
			all = append(all, c)
		} else if !system[i].Location().Equal(c.Location()) {
			return nil, fault.Input.Errorf("%s and %s give %s different URLs; run 'tufshard channel remove %[3]s', and add yours under another name", f.System, f.Own, c.Name)
		} else {
			all[i].RequireOwned = slices.Concat(all[i].RequireOwned, c.RequireOwned)
		}
	}
	return all, err
}

// load takes relative paths from the file's folder.
func load(file string) ([]Channel, error) {
	_, channels, err := read(file)
	resolve := func(path *string) {
		if *path != "" && !filepath.IsAbs(*path) && !strings.Contains(*path, "://") {
			*path = filepath.Join(filepath.Dir(file), *path)
		}
	}
	for i := range channels {
		c := &channels[i]
		c.File = file
		resolve(&c.URL)
		resolve(&c.TokenFile)
		for m := range c.Mirrors {
			resolve(&c.Mirrors[m])
		}
	}
	return channels, err
}

// read takes an absent file for an empty one.
func read(file string) (content []byte, channels []Channel, err error) {
	if content, err = text.ReadFile(file, maxSize); file == "" || errors.Is(err, fs.ErrNotExist) {
		return nil, nil, nil
	} else if err != nil {
		return nil, nil, fault.Input.Errorf("read the channels: %w", err)
	}
	if channels, err = parse(content); err != nil {
		return nil, nil, fault.Input.Errorf("%s: %w", file, err)
	}
	return content, channels, nil
}

func parse(content []byte) ([]Channel, error) {
	var doc document
	err := settings.Decode(content, &doc)
	if doc.Version > version { // which explains any other complaint
		return nil, fmt.Errorf("version %d is not supported; upgrade tufshard", doc.Version)
	}
	named := map[string]bool{}
	for _, c := range doc.Channels {
		if named[c.Name] {
			err = cmp.Or(err, fmt.Errorf("it has the name %s twice", c.Name))
		}
		named[c.Name], err = true, cmp.Or(err, c.check())
	}
	return doc.Channels, err
}
