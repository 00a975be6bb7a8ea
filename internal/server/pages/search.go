package pages

import (
	"context"
	_ "embed"
	"io"
	"net/url"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/reader/channel"
)

const namesOnPage = 100

//go:embed search.html
var searchSource string

var searchPage = newPage[searchView](searchSource)

type searchView struct {
	frame
	Found []listing
	Pager pager
	Owned func(name string) bool
}

func (h *handler) writeSearch(ctx context.Context, w io.Writer, view *channel.View, common frame, query url.Values) error {
	catalog, err := channel.OpenCatalog(ctx, view)
	if err != nil {
		return err
	}
	names, err := h.tree.names(ctx, catalog)
	if err != nil {
		return err
	}
	page := searchView{frame: common, Owned: view.IsOwned}
	page.Query = clip(strings.TrimSpace(query.Get("q")))
	page.Found, page.Pager = pageOf(search(names, page.Query), namesOnPage, query, "page")
	return searchPage.Write(w, page)
}

// search returns the names that hold every word: first those that begin with the first, of which
// the exact name is the first. A star parts words too, for those who are used to globs.
func search(names []listing, text string) []listing {
	words := strings.Fields(strings.ReplaceAll(strings.ToLower(text), "*", " "))
	if len(words) == 0 {
		return names
	}
	var beginning, others []listing
	for _, one := range names {
		switch {
		case slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(one.Name, word) }):
		case strings.HasPrefix(one.Name, words[0]):
			beginning = append(beginning, one)
		default:
			others = append(others, one)
		}
	}
	return append(beginning, others...)
}
