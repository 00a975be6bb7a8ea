package remembered

import (
	"bytes"
	"context"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/gofrs/flock"
	"github.com/pelletier/go-toml/v2"

	"github.com/tufshard/tufshard/internal/base/atomicfile"
	"github.com/tufshard/tufshard/internal/base/fault"
)

// Add appends a channel to the user's file, and leaves its other lines as they are.
// It reports false if the same entry is there already, and then brings only its BaseURL up to date.
func (f Files) Add(ctx context.Context, c Channel) (added bool, err error) {
	if err := c.check(); err != nil {
		return false, fault.Input.Wrap(err)
	}
	if c.hasSecret() && f.Own == systemFile() {
		return false, fault.Input.Errorf("every user must be able to read %s, so its URLs cannot hold secrets; use --token-file or .netrc", f.Own)
	}
	err = f.edit(ctx, c.hasSecret(), func(content []byte, own []Channel) ([]byte, error) {
		f.Named = false // it may be about to be made
		all, err := f.Load()
		if err != nil {
			return nil, err
		}
		i := slices.IndexFunc(all, func(other Channel) bool { return other.Name == c.Name || other.Location().Equal(c.Location()) })
		switch added = i < 0; {
		case added:
		case !c.isSame(all[i]):
			return nil, fault.Input.Errorf("%s already has the channel %s at %s; to change it, remove it first", all[i].File, all[i].Name, all[i].Location())
		case c.BaseURL == "" || c.BaseURL == all[i].BaseURL || all[i].File != f.Own:
			return content, nil
		default:
			if content, err = f.without(content, own, c.Name); err != nil {
				return nil, err
			}
		}
		doc := document{Channels: []Channel{c}}
		if len(bytes.TrimSpace(content)) == 0 {
			doc.Version = version
		} else {
			content = append(bytes.TrimRight(content, "\r\n"), "\n\n"...)
		}
		table, err := toml.Marshal(doc)
		return append(content, table...), err
	})
	return added, err
}

func (c Channel) isSame(other Channel) bool {
	return c.Name == other.Name && c.URL == other.URL && c.Root == other.Root && c.TokenFile == other.TokenFile &&
		slices.Equal(c.Mirrors, other.Mirrors) && slices.Equal(c.RequireOwned, other.RequireOwned)
}

func (c Channel) hasSecret() bool {
	return slices.ContainsFunc(append([]string{c.URL}, c.Mirrors...), func(address string) bool {
		return strings.Contains(address, "://") && (strings.ContainsAny(address, "@?") || strings.Contains(address, "/t/"))
	})
}

// Remove takes a channel's table out of the user's file.
func (f Files) Remove(ctx context.Context, name string) error {
	return f.edit(ctx, false, func(content []byte, own []Channel) ([]byte, error) { return f.without(content, own, name) })
}

var (
	tableHeader = regexp.MustCompile(`(?m)^[ \t]*\[\[[ \t]*channel[ \t]*\]\]`)
	// lastComments are those after a table's last value, which are not about it.
	lastComments = regexp.MustCompile(`(?m)(^[ \t]*#.*\n\s*)*\z`)
)

func (f Files) without(content []byte, own []Channel, name string) ([]byte, error) {
	isNamed := func(c Channel) bool { return c.Name == name }
	i := slices.IndexFunc(own, isNamed)
	if i < 0 {
		if system, _ := load(f.System); slices.ContainsFunc(system, isNamed) {
			return nil, fault.Input.Errorf("%s is the administrator's channel; they can remove it with --channels %s", name, f.System)
		}
		return nil, fault.Input.Errorf("%s has no channel %.80q; see 'tufshard channel list'", f.Own, name)
	}
	headers := append(tableHeader.FindAllIndex(content, -1), []int{len(content)})
	if len(headers) != len(own)+1 {
		return nil, fault.Input.Errorf("%s does not give each channel a [[channel]] line; take %s out by hand", f.Own, name)
	}
	start := headers[i][0]
	return slices.Concat(content[:start], content[start+lastComments.FindIndex(content[start:headers[i+1][0]])[0]:]), nil
}

// edit holds a lock, so that of two commands at once neither is lost.
func (f Files) edit(ctx context.Context, secret bool, change func(content []byte, own []Channel) ([]byte, error)) error {
	if f.Own == "" {
		return fault.Input.Errorf("there is no configuration folder; set HOME, or name a file with --channels")
	}
	if err := os.MkdirAll(filepath.Dir(f.Own), 0o755); err != nil {
		return err
	}
	lock := flock.New(filepath.Dir(f.Own), flock.SetFlag(os.O_RDONLY)) // the folder, to leave no file in a project
	if runtime.GOOS == "windows" {
		lock = flock.New(f.Own + ".lock")
	}
	if _, err := lock.TryLockContext(ctx, 5*time.Millisecond); err != nil && ctx.Err() != nil { // a file system may have no locks
		return err
	}
	defer lock.Close()
	before, own, err := read(f.Own)
	if err != nil {
		return err
	}
	after, err := change(bytes.Clone(before), own)
	if err != nil || bytes.Equal(before, after) {
		return err
	}
	if _, err := parse(after); err != nil {
		return fault.Input.Errorf("%s is written in a way that tufshard cannot change; edit it by hand", f.Own)
	}
	allowed := fs.ModePerm
	if secret {
		allowed = 0o600
	}
	return atomicfile.WriteSettings(f.Own, allowed, after)
}
