package pages

import (
	"context"
	_ "embed"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/reader/channel"
)

const (
	versionsOnPage = 25
	filesOnPage    = 60
	// maxLinked is how many names a page looks up. Others stay text.
	maxLinked = 500
)

//go:embed package.html
var packageSource string

var packagePage = newPage[packageView](packageSource)

// packageView shows the files of one version, and a list of all.
type packageView struct {
	frame
	Package string
	Owned   bool
	// Chosen is nil if the package has no files left.
	Chosen    *version
	Platforms []platform
	// Needs are the packages that the files on this page depend on.
	Needs []string
	// Held says which names the channel has, and so can be links.
	Held                    map[string]bool
	Versions                []*version
	FilePager, VersionPager pager
}

type platform struct {
	Subdir string
	Files  []shownFile
}

func writePackage(ctx context.Context, w io.Writer, view *channel.View, common frame, query url.Values) error {
	name := query.Get("package")
	repo, err := view.Package(ctx, name)
	if layout.CheckName(name) != nil || fault.KindOf(err) == fault.NotFound {
		return problem{http.StatusNotFound, "No such package", fmt.Sprintf("This channel has no package named “%s”.", clip(name)), clip(name)}
	} else if err != nil {
		return err
	}
	versions, err := versionsOf(ctx, repo)
	if err != nil {
		return err
	}
	page := packageView{frame: common, Package: name, Owned: repo.Owned, Chosen: choose(versions, query.Get("version"))}
	if page.Chosen == nil && query.Get("version") != "" {
		return problem{http.StatusNotFound, "No such version", fmt.Sprintf("%s has no version “%s”.", name, clip(query.Get("version"))), name}
	}
	if page.Chosen != nil {
		page.Versions, page.VersionPager = pageOf(versions, versionsOnPage, query, "versions")
		var files []file
		files, page.FilePager = pageOf(page.Chosen.inOrder(), filesOnPage, query, "files")
		if err := page.addFiles(ctx, repo.View, files); err != nil {
			return err
		}
	}
	return packagePage.Write(w, page)
}

// choose returns the version that is asked for, or else the newest that clients are offered.
func choose(newestFirst []*version, asked string) *version {
	for _, v := range newestFirst {
		if v.Text == asked || asked == "" && v.Withdrawn() == "" {
			return v
		}
	}
	if asked == "" && len(newestFirst) > 0 {
		return newestFirst[0]
	}
	return nil
}

// addFiles lays out files that are sorted by subdir, and looks up the packages that they name.
func (p *packageView) addFiles(ctx context.Context, view *channel.View, files []file) error {
	var others []string
	for i, f := range files {
		if i == 0 || f.subdir != files[i-1].subdir {
			p.Platforms = append(p.Platforms, platform{Subdir: f.subdir})
		}
		shown, last := f.show(view.Description.BaseURL), &p.Platforms[len(p.Platforms)-1]
		last.Files = append(last.Files, shown)
		p.Needs = append(p.Needs, shown.depends.names()...)
		others = append(append(others, shown.optional.names()...), shown.constrains.names()...)
	}
	p.Needs = firstSorted(p.Needs)
	// The needs come first, since the page says of each whether the channel has it.
	others = firstSorted(slices.DeleteFunc(others, func(name string) bool { _, found := slices.BinarySearch(p.Needs, name); return found }))
	names := slices.Concat(p.Needs, others[:min(len(others), maxLinked-len(p.Needs))])
	held, err := parallel.Map(ctx, readers, names, func(ctx context.Context, name string) (bool, error) {
		found, err := view.Find(ctx, layout.Package(name).AnchorTarget())
		return found.Target != nil, err
	})
	p.Held = map[string]bool{}
	for i := range held {
		p.Held[names[i]] = held[i]
	}
	return err
}

func firstSorted(names []string) []string {
	slices.Sort(names)
	names = slices.Compact(names)
	return names[:min(len(names), maxLinked)]
}

// Pin is the spec for the chosen version, as a word for a shell.
func (p packageView) Pin() string { return text.ShellWord(p.Package + "==" + p.Chosen.Text) }

// VersionLink stays on this page of the versions.
func (p packageView) VersionLink(v *version) string {
	link := url.Values{"package": {p.Package}, "version": {v.Text}}
	if p.VersionPager.First > 1 {
		link.Set("versions", strconv.Itoa(p.VersionPager.First/versionsOnPage+1))
	}
	return "?" + link.Encode()
}
