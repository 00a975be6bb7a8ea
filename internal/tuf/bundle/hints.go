package bundle

import (
	"bytes"
	"fmt"
	"maps"
	"slices"

	"github.com/vmihailenco/msgpack/v5"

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
	var data bytes.Buffer // which cannot fail
	encoder := msgpack.NewEncoder(&data)
	_ = encoder.EncodeMapLen(len(closures))
	for _, subdir := range slices.Sorted(maps.Keys(closures)) {
		names := closures[subdir][:min(len(closures[subdir]), MaxHints)]
		_ = encoder.EncodeMulti(subdir, append([]string{}, names...)) // a list even if nil
	}
	return zst.Compress(data.Bytes())
}

// DecodeHints returns at most MaxHints legal names for a subdir, or those for
// noarch if the file does not list the subdir.
func DecodeHints(file []byte, subdir string) ([]string, error) {
	closures, err := decodeHints(file, []string{subdir, layout.Noarch}, func(name string) bool { return layout.CheckName(name) == nil })
	if names, ok := closures[subdir]; ok {
		return names, nil
	}
	return closures[layout.Noarch], err
}

// FilterHints returns a hints file with only these subdirs, and the names that keep accepts.
func FilterHints(file []byte, subdirs []string, keep func(name string) bool) ([]byte, error) {
	closures, err := decodeHints(file, subdirs, keep)
	if err != nil {
		return nil, err
	}
	return EncodeHints(closures), nil
}

func decodeHints(file []byte, subdirs []string, keep func(name string) bool) (map[string][]string, error) {
	closures := map[string][]string{}
	err := decodeMap(file, MaxHintsSize, func(subdir string, r *reader) error {
		if !slices.Contains(subdirs, subdir) {
			return r.skip(maxDepth)
		}
		closures[subdir] = []string{}
		return r.list(MaxHints, func(name []byte) {
			if keep(string(name)) {
				closures[subdir] = append(closures[subdir], string(name))
			}
		})
	})
	if err != nil {
		return nil, fmt.Errorf("not valid hints: %w", err)
	}
	return closures, nil
}
