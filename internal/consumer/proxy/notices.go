package proxy

import (
	"context"

	"github.com/tufshard/tufshard/internal/conda/notices"
)

// findNotices answers from the catalog, since upstream's own file is unsigned.
func (s *subdirState) findNotices(context.Context) (resource, error) {
	signed, err := s.catalog.Notices()
	if err == nil && len(signed) == 0 {
		signed, err = notices.Encode(nil) // a 404 would cost a refresh
	}
	return inMemory(signed), err
}
