package bundle

import (
	"fmt"
	"slices"
)

// FilterHints returns a hints file with only these subdirs, and the names that keep accepts.
func FilterHints(file []byte, subdirs []string, keep func(name string) bool) ([]byte, error) {
	closures := map[string][]string{}
	err := decodeMap(file, MaxHintsSize, func(subdir string, r *reader) error {
		if !slices.Contains(subdirs, subdir) {
			return r.skip(maxDepth)
		}
		closures[subdir] = nil
		return r.list(MaxHints, func(name []byte) {
			if keep(string(name)) {
				closures[subdir] = append(closures[subdir], string(name))
			}
		})
	})
	if err != nil {
		return nil, fmt.Errorf("not valid hints: %w", err)
	}
	return EncodeHints(closures), nil
}
