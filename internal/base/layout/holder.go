package layout

import (
	"path"
	"strings"
)

// Namesake is the package that a file is named after, or "".
func Namesake(file string) string {
	if name, ok := NameOfFile(strings.ToLower(file)); ok {
		return name
	}
	return ""
}

// Stem is what two files share if a client lets one stand for the other: a
// .conda hides its .tar.bz2, and both unpack into one folder, on any file system.
func Stem(file string) string {
	file = strings.ToLower(file)
	return strings.TrimSuffix(strings.TrimSuffix(file, path.Ext(file)), ".tar")
}
