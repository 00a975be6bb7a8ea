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

// Listings is what a caller knows of the file names in a subdir. A nil member knows of none.
type Listings struct {
	// Owned reports whether the offline key vouches for a package.
	Owned func(name string) bool
	// Stray returns the package that lists this file though it is not the file's namesake, or "".
	Stray func(file string) string
	// Lists reports whether a package lists this file.
	Lists func(name, file string) (bool, error)
}

// Holder decides whose file it is that lister lists. A package's keys choose its
// file names, and real channels have strays, which are not named after their
// package. A stray must never stand in for another package's file, so the file is
//
//  1. its namesake's, if that is owned, whether it lists the file yet or not;
//  2. else that of a package known to list it as a stray;
//  3. else its namesake's, if that lists it;
//  4. else lister's.
func (l Listings) Holder(lister, file string) (string, error) {
	namesake := Namesake(file)
	if l.Owned != nil && l.Owned(namesake) {
		return namesake, nil
	}
	if l.Stray != nil {
		if holder := l.Stray(file); holder != "" {
			return holder, nil
		}
	}
	if l.Lists == nil || namesake == "" || namesake == lister {
		return lister, nil
	}
	switch listed, err := l.Lists(namesake, file); {
	case err != nil:
		return "", err
	case listed:
		return namesake, nil
	}
	return lister, nil
}
