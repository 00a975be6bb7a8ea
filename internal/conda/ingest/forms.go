package ingest

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
)

// A subdir's listing comes in several forms, such as plain and compressed. A failed
// download or upload spoils one of them, and must not be read as "no packages".

var (
	errBlank   = errors.New("empty")
	errWebPage = errors.New("a web page, as a failed download or a sign-in leaves one")
)

// badForm is a listing that cannot be read to its end. Another form of it may be whole.
type badForm struct{ error }

func (b badForm) Unwrap() error { return b.error }

// form is one of the files that may list a subdir.
type form struct {
	listing
	read func() (subdir string, err error)
}

// readFirstWhole reads the first form that is there and whole. If every one is
// blank, as that of a subdir without packages often is, it marks the subdir as such.
func (r *reader) readFirstWhole(forms []form) (subdir string, err error) {
	var absent, damaged error
	var passed []error
	var blank *listing
	for _, f := range forms {
		takeBack := r.savepoint()
		subdir, err = f.read()
		if _, isAbsent := errors.AsType[noListing](err); isAbsent {
			if absent == nil || strings.HasSuffix(f.name, "/repodata.json") {
				absent = err
			}
			continue
		}
		if _, isBad := errors.AsType[badForm](err); !isBad {
			for _, cause := range passed {
				r.warn("%v; %s is read instead", cause, f.name)
			}
			return subdir, err
		}
		if passed = append(passed, err); !errors.Is(err, errBlank) {
			damaged = cmp.Or(damaged, err)
		} else if blank == nil {
			blank = &f.listing
		}
		if err := takeBack(); err != nil {
			return "", err
		}
	}
	if damaged != nil || blank == nil {
		return "", cmp.Or(damaged, absent)
	}
	if subdir, err = r.subdirOf(*blank, ""); err != nil {
		return "", fmt.Errorf("%w, and %w", passed[0], err)
	}
	r.warn("%s is empty, so it says nothing of what %s holds", blank.name, subdir)
	known := r.batch.Subdirs[subdir]
	known.Blank = blank.name
	r.batch.Subdirs[subdir] = known
	return subdir, nil
}

// savepoint returns a function that takes back all that a listing has added since.
func (r *reader) savepoint() (takeBack func() error) {
	b, removed := r.batch, r.removed
	saved, ends := *b, b.store.ends()
	return func() error {
		r.work.discard()
		*b, r.removed = saved, removed
		return b.store.dropFrom(ends)
	}
}
