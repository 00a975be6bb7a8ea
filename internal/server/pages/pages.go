// Package pages shows a channel to people: its front page, a search, and each package.
// Begin at [Handler].
//
// The pages read the tree as a client does (tree.go). So they need no ledger and no secret, show only
// what verifies, and cost a release nothing. All are at the channel's own URL, with a query: no subdir,
// file or channel can have their names, and their links are relative whatever the prefix.
package pages

import (
	"bytes"
	"cmp"
	_ "embed"
	"errors"
	"io"
	"net/http"
	"net/url"
	"path"
	"regexp"
	"strconv"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/htmlpage"
	"github.com/tufshard/tufshard/internal/publish/frontpage"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// atOnce is how many pages a channel builds at a time, so that readers cannot starve its signing.
const atOnce = 4

//go:embed shared.html
var sharedSource string

func newPage[T any](source string) htmlpage.Page[T] {
	return htmlpage.New[T](frontpage.Source + sharedSource + source)
}

// Channel is what the pages show.
type Channel struct {
	// Name is empty for the channel at the root of a service.
	Name   string
	Config config.Config
	Store  store.Store
	// Complain is told why a page could not be shown, which its reader is not.
	Complain func(error)
}

type handler struct {
	Channel
	files http.Handler
	tree  *tree
	slots chan struct{}
}

// Handler answers at the channel's own URL, and passes every other request to files.
func Handler(c Channel, files http.Handler) http.Handler {
	return &handler{c, files, &tree{settings: c.Config, store: c.Store}, make(chan struct{}, atOnce)}
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path != "/" && r.URL.Path != "" || r.Method != http.MethodGet && r.Method != http.MethodHead {
		h.files.ServeHTTP(w, r)
		return
	}
	header := w.Header()
	header.Set("Cache-Control", "no-store")
	header.Set("Content-Type", "text/html; charset=utf-8")
	header.Set("Content-Security-Policy", htmlpage.Policy()+"; frame-ancestors 'none'")
	header.Set("Referrer-Policy", "no-referrer") // the path may hold a token
	header.Set("X-Content-Type-Options", "nosniff")
	// Relative links need the final slash that /NAME and /t/TOKEN lack.
	if asked, err := url.ParseRequestURI(r.RequestURI); err == nil && asked.Path != "" && !strings.HasSuffix(asked.EscapedPath(), "/") {
		header.Set("Location", strings.TrimSuffix("./"+path.Base(asked.EscapedPath())+"/?"+asked.RawQuery, "?"))
		w.WriteHeader(http.StatusFound)
		return
	}
	var html bytes.Buffer // a slow reader must not hold a slot
	if err := h.build(&html, r); err != nil {
		if r.Context().Err() != nil {
			return
		}
		shown := h.explain(err)
		w.WriteHeader(shown.status)
		_ = problemPage.Write(&html, shown) // the status still says it
	}
	_, _ = html.WriteTo(w)
}

func (h *handler) build(w io.Writer, r *http.Request) error {
	ctx, query := r.Context(), r.URL.Query()
	select {
	case h.slots <- struct{}{}:
		defer func() { <-h.slots }()
	case <-ctx.Done():
		return ctx.Err()
	}
	view, err := h.tree.view(ctx)
	if err != nil {
		return err
	}
	switch common := (frame{Intro: h.intro(r, view)}); {
	case query.Has("package"):
		return writePackage(ctx, w, view, common, query)
	case query.Has("q"):
		return h.writeSearch(ctx, w, view, common, query)
	default:
		return h.writeHome(ctx, w, view, common)
	}
}

// frame is what every page has.
type frame struct {
	frontpage.Intro
	// Query is the text in the search field.
	Query string
}

// plainHost is a Host header that is safe in a line to paste.
var plainHost = regexp.MustCompile(`^([A-Za-z0-9][\w.-]{0,252}|\[[0-9A-Fa-f:.]{2,45}\])(:\d{1,5})?$`)

// intro takes the URL from the settings, or else from the request, without its token.
func (h *handler) intro(r *http.Request, view *channel.View) frontpage.Intro {
	address := h.Config.URL
	if address == "" && plainHost.MatchString(r.Host) {
		scheme := "http://"
		if r.TLS != nil || r.Header.Get("X-Forwarded-Proto") == "https" {
			scheme = "https://"
		}
		address = scheme + path.Join(r.Host, h.Name)
	}
	return frontpage.Intro{
		URL: address, Label: cmp.Or(h.Name, h.Config.Service.RootName()), Description: h.Config.Description, Private: h.Config.Service.Private,
		Subdirs: view.Description.Subdirs, Fingerprint: trust.Fingerprint(view.Top.Root.Raw), RootVersion: view.Top.Root.Version,
	}
}

// problem is an error that a reader may see.
type problem struct {
	status      int
	Title, Text string
	// Query fills the search field.
	Query string
}

func (p problem) Error() string { return p.Title }

var problemPage = newPage[problem](`{{define "title"}}{{.Title}}{{end}}{{define "body"}}{{template "problem" .}}{{end}}`)

func (h *handler) explain(err error) problem {
	if shown, ok := errors.AsType[problem](err); ok {
		return shown
	}
	h.Complain(err)
	if fault.KindOf(err) == fault.Expired {
		return problem{status: http.StatusServiceUnavailable, Title: "Its signatures have expired",
			Text: "Verifying clients refuse what this page would show, until the channel’s operator or the package’s owner renews it."}
	}
	return problem{status: http.StatusServiceUnavailable, Title: "This page cannot be shown",
		Text: "The channel’s files could not be read, or did not verify. The server’s log says why."}
}

// pager is the place of one page in a long list.
type pager struct {
	First, Last, Total int
	// Previous and Next are links, or empty.
	Previous, Next string
}

// pageOf cuts out the page whose number is in the query under key. A number out of range gives the nearest.
func pageOf[T any](all []T, size int, query url.Values, key string) ([]T, pager) {
	last := max(1, (len(all)+size-1)/size)
	number, _ := strconv.Atoi(query.Get(key))
	number = min(max(number, 1), last)
	linkTo := func(number int) string {
		if number < 1 || number > last {
			return ""
		}
		return with(query, key, strconv.Itoa(number)) + "#" + key
	}
	start, end := (number-1)*size, min(number*size, len(all))
	return all[start:end], pager{start + 1, end, len(all), linkTo(number - 1), linkTo(number + 1)}
}

// with links to the same page with one parameter changed. It drops those that no page knows.
func with(query url.Values, changed, value string) string {
	kept := url.Values{}
	for _, key := range []string{"q", "page", "package", "version", "versions", "files"} {
		if query.Has(key) {
			kept.Set(key, query.Get(key))
		}
	}
	kept.Set(changed, value)
	return "?" + kept.Encode()
}

// maxText is the most characters that a page shows of one value.
const maxText = 256

func clip(value string) string {
	count := 0
	for at := range value {
		if count++; count > maxText {
			return value[:at] + "…"
		}
	}
	return value
}
