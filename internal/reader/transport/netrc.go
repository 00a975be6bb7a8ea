package transport

import (
	"cmp"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"sync"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/text"
)

type login struct{ user, password string }

// netrcReader reads the file when it is first needed. Only a file that the
// user named has to exist.
func netrcReader(named string) func() (map[string]login, error) {
	return sync.OnceValues(func() (map[string]login, error) {
		text, err := text.ReadFile(cmp.Or(named, os.Getenv("NETRC"), defaultNetrc()), maxSettingsFile)
		if err != nil && named != "" {
			return nil, fault.Input.Errorf("read the .netrc file: %w", err)
		}
		return parseNetrc(string(text)), nil
	})
}

func defaultNetrc() string {
	home, err := os.UserHomeDir()
	if err != nil {
		return ""
	}
	file := filepath.Join(home, ".netrc")
	if _, err := os.Stat(file); err != nil && runtime.GOOS == "windows" {
		return filepath.Join(home, "_netrc")
	}
	return file
}

// parseNetrc gives each host its first entry. It ignores "default", which
// would send a password to any mirror.
func parseNetrc(text string) map[string]login {
	logins := map[string]login{}
	host := ""
	for words := netrcWords(text); len(words) > 1 && words[0] != "default"; words = words[2:] {
		entry, value := logins[host], words[1]
		switch words[0] {
		case "machine":
			host = strings.ToLower(value)
			if _, seen := logins[host]; seen {
				host = ""
			}
			continue
		case "login":
			entry.user = value
		case "password":
			entry.password = value
		}
		logins[host] = entry
	}
	delete(logins, "")
	return logins
}

// netrcWords splits the file, leaving out comments and macros.
func netrcWords(text string) []string {
	if text == "" {
		return nil
	}
	word := regexp.MustCompile(`"(?:[^"\\]|\\.)*"|\S+`)
	unquote := strings.NewReplacer(`\"`, `"`, `\\`, `\`)
	var words []string
	inMacro := false
	for line := range strings.Lines(text) {
		found := word.FindAllString(line, -1)
		if inMacro = len(found) > 0 && (inMacro || found[0] == "macdef"); inMacro {
			continue
		}
		for _, w := range found {
			if w[0] == '#' && len(words)%2 == 0 {
				break
			}
			if len(w) > 1 && w[0] == '"' && w[len(w)-1] == '"' {
				w = unquote.Replace(w[1 : len(w)-1])
			}
			words = append(words, w)
		}
	}
	return words
}
