package api

import (
	"maps"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
)

// Retractions turns the command line's FILE, SUBDIR/FILE, NAME and NAME/VERSION
// into one request for each package. subdir may be empty.
func Retractions(action string, texts []string, subdir string) (requests []Request, err error) {
	byName := map[string][]Selector{}
	for _, text := range texts {
		name, selector, err := parseSelector(text, subdir)
		if err != nil {
			return nil, err
		}
		byName[name] = append(byName[name], selector)
	}
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		r, err := Retract(action, name, byName[name])
		if err != nil {
			return nil, fault.Input.Wrap(err)
		}
		requests = append(requests, r)
	}
	return requests, nil
}

func parseSelector(text, subdir string) (name string, s Selector, err error) {
	first, rest, hasSlash := strings.Cut(text, "/")
	// No version has a hyphen, and every file name has two.
	nameOfRest, restIsFile := layout.NameOfFile(rest)
	nameOfText, _ := layout.NameOfFile(text)
	switch {
	case hasSlash && rest == "":
		return "", s, fault.Input.Errorf("%q lacks a version after the slash", text)
	case restIsFile && subdir != "" && subdir != first:
		return "", s, fault.Input.Errorf("%s is not in --subdir %s", text, subdir)
	case restIsFile:
		name, s = nameOfRest, Selector{Subdir: first, File: rest}
	case !hasSlash && (layout.IsArchive(text) || strings.HasSuffix(text, ".whl")):
		name, s = nameOfText, Selector{Subdir: subdir, File: text}
	default:
		name, s = first, Selector{Subdir: subdir, Version: rest, All: !hasSlash}
	}
	if layout.CheckName(name) != nil {
		return "", s, fault.Input.Errorf("%.230q names no package; give a file name, NAME or NAME/VERSION", text)
	}
	return name, s, nil
}
