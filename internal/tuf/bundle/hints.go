package bundle

import (
	"fmt"
	"maps"
	"slices"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
)

const (
	// MaxHints limits the names that a hints file gives for one subdir.
	MaxHints = 2048
	// MaxHintsSize limits a hints file, compressed or not.
	MaxHintsSize = 4 << 20
)

// EncodeHints returns the file for a package's closure in each subdir.
func EncodeHints(closures map[string][]string) []byte {
	var w writer
	w.mapOf(len(closures))
	for _, subdir := range slices.Sorted(maps.Keys(closures)) {
		names := closures[subdir][:min(len(closures[subdir]), MaxHints)]
		w.text(subdir)
		w.arrayOf(len(names))
		for _, name := range names {
			w.text(name)
		}
	}
	return zst.CompressTightly(w.Bytes())
}

// DecodeHints returns at most MaxHints legal names for a subdir, or those for
// noarch if the file does not list the subdir.
func DecodeHints(file []byte, subdir string) ([]string, error) {
	lists := map[string][]string{}
	err := decodeMap(file, MaxHintsSize, func(key string, r *reader) error {
		if key != subdir && key != layout.Noarch {
			return r.skip(maxDepth)
		}
		lists[key] = []string{}
		return r.list(MaxHints, func(name []byte) {
			if layout.CheckName(string(name)) == nil {
				lists[key] = append(lists[key], string(name))
			}
		})
	})
	if err != nil {
		return nil, fmt.Errorf("not valid hints: %w", err)
	}
	if names, ok := lists[subdir]; ok {
		return names, nil
	}
	return lists[layout.Noarch], nil
}
