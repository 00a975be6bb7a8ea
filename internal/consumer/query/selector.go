package query

import (
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/matchspec"
)

// namesOf reads NAME or NAME/VERSION. A shard holds every version of its name,
// so the version selects nothing smaller.
func namesOf(selectors []string) (names []string, _ error) {
	for _, selector := range selectors {
		name, version, hasVersion := strings.Cut(selector, "/")
		err := layout.CheckName(name)
		if err == nil && hasVersion {
			_, err = matchspec.ParseVersion(version)
		}
		if err != nil {
			return nil, fault.Input.Errorf("%.100q is not NAME or NAME/VERSION: %w", selector, err)
		}
		names = append(names, name)
	}
	return names, nil
}
