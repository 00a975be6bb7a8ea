package layout

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Length limits of CEP 26.
const (
	maxNameLength     = 64
	maxSubdirLength   = 32
	maxFileNameLength = 211
)

func isAlphanumeric(c byte) bool { return 'a' <= c && c <= 'z' || '0' <= c && c <= '9' }

// CheckName refuses what CEP 26 does not allow as the name of a published package.
func CheckName(name string) error {
	refuse := func(why string) error { return fmt.Errorf("illegal package name %.80q: %s", name, why) }
	switch {
	case name == "" || len(name) > maxNameLength:
		return refuse("it must have 1 to 64 characters")
	case strings.HasPrefix(name, "__"):
		return refuse("two underscores begin a virtual package")
	case name[0] == '-' || name[0] == '.':
		return refuse("it must start with a letter, a digit or one underscore")
	}
	for i := range len(name) {
		switch c := name[i]; {
		case isAlphanumeric(c):
		case c != '-' && c != '.' && c != '_':
			return refuse("only lower-case letters, digits and -._ are allowed")
		case i > 0 && !isAlphanumeric(name[i-1]):
			return refuse("it has two separators in a row")
		}
	}
	return nil
}

// CheckSubdir refuses what CEP 26 does not allow as a subdir.
func CheckSubdir(subdir string) error {
	system, arch, _ := strings.Cut(subdir, "-")
	if subdir == Noarch || len(subdir) <= maxSubdirLength && isWord(system) && isWord(arch) {
		return nil
	}
	return fmt.Errorf("illegal subdir %.80q: it must be noarch or like linux-64, in at most 32 characters", subdir)
}

func isWord(s string) bool {
	for i := range len(s) {
		if !isAlphanumeric(s[i]) {
			return false
		}
	}
	return s != ""
}

// CheckFileName refuses an archive name that could leave its subdir or stand
// in for one of the tree's own files.
func CheckFileName(file string) error {
	refuse := func(why string) error { return fmt.Errorf("illegal file name %.230q: %s", file, why) }
	switch {
	case file == "" || len(file) > maxFileNameLength:
		return refuse("it must have 1 to 211 bytes")
	case file[0] == '.':
		return refuse("it starts with a dot")
	case !utf8.ValidString(file) || strings.ContainsFunc(file, isUnsafeInFileName):
		return refuse("it holds a slash, a backslash, a colon or a control character")
	case !strings.Contains(file, ".") || hasMetadataExtension(file):
		return refuse("it lacks the extension of a package")
	}
	return nil
}

func isUnsafeInFileName(r rune) bool {
	return r == '/' || r == '\\' || r == ':' || unicode.IsControl(r)
}

func hasMetadataExtension(file string) bool {
	extension := file[strings.LastIndexByte(file, '.'):]
	return strings.EqualFold(extension, ".json") || strings.EqualFold(extension, ".zst")
}

// NameOfFile returns the NAME of NAME-VERSION-BUILD.EXT.
func NameOfFile(file string) (string, bool) {
	for range 2 {
		i := strings.LastIndexByte(file, '-')
		if i < 0 {
			return "", false
		}
		file = file[:i]
	}
	return file, CheckName(file) == nil
}
