package condaplugin

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/atomicfile"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/conda/condarc"
	"github.com/tufshard/tufshard/internal/conda/location"
	"github.com/tufshard/tufshard/internal/state/remembered"
)

// Entries returns the channel_settings that give the plugin every request for these channels.
func Entries(channels []remembered.Channel, channelsFile string) (entries []condarc.Entry) {
	add := func(pattern string) {
		if entry := (condarc.Entry{Channel: pattern, Auth: condarc.Auth, ChannelsFile: channelsFile}); !slices.Contains(entries, entry) {
			entries = append(entries, entry)
		}
	}
	for _, c := range channels {
		for i, address := range append([]string{c.BaseURL, c.URL}, c.Mirrors...) {
			at, err := location.Parse(address)
			if err != nil || address == "" {
				continue
			}
			// The plugin takes an entry without a * for a channel's own, which a base_url is not.
			if i > 0 {
				add(at.URL())
			}
			if at.Host == "" {
				add(at.URL() + "/*")
				continue
			}
			// A token can stand before any segment. The plugin leaves alone what is matched too many.
			path := strings.ReplaceAll(strings.TrimPrefix(at.URL(), at.Origin()), "/", "/*") + "/*"
			add("https://" + at.Host + path)
			add("http://" + at.Host + path)
		}
	}
	return entries
}

// Condarc is the user's file of conda settings.
func Condarc() (string, error) {
	if file := os.Getenv("CONDARC"); file != "" {
		if info, err := os.Stat(file); err == nil && info.IsDir() {
			return filepath.Join(file, "tufshard.yml"), nil
		}
		return file, nil
	}
	home, err := os.UserHomeDir()
	return filepath.Join(home, ".condarc"), err
}

const maxCondarc = 16 << 20

// ReadEntries returns a .condarc's text, and our entries in it.
func ReadEntries(file string) (content string, _ []condarc.Entry, _ error) {
	data, err := text.ReadFile(file, maxCondarc)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", nil, fault.Input.Wrap(err)
	}
	entries, err := condarc.Ours(string(data))
	if err != nil {
		return "", nil, fault.Input.Errorf("%s: %w", file, err)
	}
	return string(data), entries, nil
}

// WriteEntries replaces our entries in a .condarc, and removes the file if they were all that it had.
func WriteEntries(file string, entries []condarc.Entry) error {
	before, _, err := ReadEntries(file)
	if err != nil {
		return err
	}
	after, err := condarc.Set(before, entries)
	switch info, statErr := os.Lstat(file); {
	case err != nil:
		return fault.Input.Errorf("%s: %w", file, err)
	case after == before:
		return nil
	case after == "" && statErr == nil && info.Mode().IsRegular():
		return os.Remove(file)
	}
	return atomicfile.WriteSettings(file, fs.ModePerm, []byte(after))
}

// ErrNoConda means that there is no conda to ask.
var ErrNoConda = errors.New("no conda was found, by CONDA_EXE, on the PATH or beside this program")

// Probe asks the user's conda whether the plugin is at work. conda itself is silent about a handler that it lacks.
func Probe(ctx context.Context) (report string, _ error) {
	conda, err := findConda(ctx)
	if err != nil {
		return "", err
	}
	var problems bytes.Buffer
	command := exec.CommandContext(ctx, conda[0], append(conda[1:], "tufshard")...)
	command.Stderr = &problems
	output, err := command.Output()
	if err == nil {
		return strings.TrimSpace(string(output)), nil
	}
	if _, reason, ok := strings.Cut(problems.String(), "TufshardError: "); ok {
		return "", errors.New(strings.TrimSpace(reason))
	}
	return "", fmt.Errorf("%s does not load the plugin, and verifies nothing; install tufshard's wheel or conda package into conda's own environment", strings.Join(conda, " "))
}

func findConda(ctx context.Context) ([]string, error) {
	if program, err := exec.LookPath(cmp.Or(os.Getenv("CONDA_EXE"), "conda")); err == nil {
		return []string{program}, nil
	}
	self, _ := os.Executable()
	// -I keeps a folder named conda in the current one from being run.
	conda := []string{filepath.Join(filepath.Dir(self), "python"), "-I", "-m", "conda"}
	if !filepath.IsAbs(self) || exec.CommandContext(ctx, conda[0], "-I", "-c", "import conda").Run() != nil {
		return nil, ErrNoConda
	}
	return conda, nil
}
