package installable

import (
	"slices"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// File is a file name that a package lists in a subdir.
type File struct{ Subdir, FileName, Name string }

// FilesOf lists the files of a shard's records.
func FilesOf(subdir string, s shard.Shard) []File {
	files := make([]File, len(s.Records))
	for i, r := range s.Records {
		files[i] = File{subdir, r.FileName(), r.Name()}
	}
	return files
}

// Strays holds the files that are not named after their packages, by layout.Stem.
type Strays map[string][]File

// Add notes a file, if it is a stray.
func (s Strays) Add(f File) {
	if layout.Namesake(f.FileName) != f.Name {
		s[layout.Stem(f.FileName)] = append(s[layout.Stem(f.FileName)], f)
	}
}

// Namesake tells whether a package is owned, and what it lists. One that does not exist lists nothing.
type Namesake func(name string) (owned bool, files []File, err error)

// Rival returns the package for whose file a client could take f, or "". Clients refuse
// to join such shards (step 9 of the workflow), and they join each subdir with noarch.
func (s Strays) Rival(f File, namesake Namesake) (rival string, err error) {
	stem := layout.Stem(f.FileName)
	clashes := func(other File) bool {
		return other.Name != f.Name && layout.Stem(other.FileName) == stem &&
			(other.Subdir == f.Subdir || other.Subdir == layout.Noarch || f.Subdir == layout.Noarch)
	}
	var owned bool
	var theirs []File
	if name := layout.Namesake(f.FileName); name != f.Name && name != "" {
		if owned, theirs, err = namesake(name); err != nil {
			return "", err
		}
	}
	holder, err := layout.Listings{
		Owned: func(string) bool { return owned },
		Stray: func(string) string {
			if i := slices.IndexFunc(s[stem], clashes); i >= 0 {
				return s[stem][i].Name
			}
			return ""
		},
		Lists: func(string, string) (bool, error) { return slices.ContainsFunc(theirs, clashes), nil },
	}.Holder(f.Name, f.FileName)
	if holder == f.Name {
		return "", err
	}
	return holder, err
}
