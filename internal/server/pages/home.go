package pages

import (
	"context"
	_ "embed"
	"io"
	"slices"
	"time"

	"github.com/tufshard/tufshard/internal/reader/channel"
)

//go:embed home.html
var homeSource string

var homePage = newPage[homeView](homeSource)

type homeView struct {
	frame
	Packages             int
	Now, Signed, Changed time.Time
}

func (h *handler) writeHome(ctx context.Context, w io.Writer, view *channel.View, common frame) error {
	catalog, err := channel.OpenCatalog(ctx, view)
	if err != nil {
		return err
	}
	names, err := h.tree.names(ctx, catalog)
	if err != nil {
		return err
	}
	page := homeView{frame: common, Packages: len(names), Now: time.Now()}
	for _, subdir := range common.Subdirs {
		signed, _ := catalog.Signed(subdir) // a subdir without an index has no time
		if created, err := time.Parse(time.RFC3339, signed.CreatedAt); err == nil && created.After(page.Changed) {
			page.Changed = created
		}
	}
	// A role says only when it expires. One that was signed under a longer lifetime than today's says nothing.
	signings := []time.Time{page.Changed}
	for _, repo := range []*channel.Repo{view.Top, catalog.Repo} {
		if at := repo.Timestamp.Expires.Add(-h.Config.Lifetimes.Timestamp.Duration); !at.After(page.Now) {
			signings = append(signings, at)
		}
	}
	page.Signed = slices.MaxFunc(signings, time.Time.Compare)
	return homePage.Write(w, page)
}
