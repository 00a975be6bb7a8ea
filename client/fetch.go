package client

import (
	"cmp"
	"context"
	"errors"
	"runtime"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/conda/matchspec"
	"github.com/tufshard/tufshard/internal/reader/channel"
)

// Request says what to fetch.
type Request struct {
	// Specs are names or match specs. Only a spec's name matters to Fetch.
	Specs []string
	// Subdir is read together with noarch. The default is this platform's.
	Subdir string
	// NoDeps leaves out the dependencies.
	NoDeps bool
	// Refresh asks the servers even about metadata that is within its max-age.
	Refresh bool
}

// Fetch returns the verified shards of the requested packages and of all that
// they depend on, from every channel that has them. It returns all or nothing.
func (c *Client) Fetch(ctx context.Context, request Request) (*Result, error) {
	subdir, err := request.subdir()
	if err != nil {
		return nil, err
	}
	names, err := namesOf(request.Specs)
	if err != nil {
		return nil, err
	}
	plan := channel.Plan{Revalidate: request.Refresh, Expect: names, ClosureIn: subdir}
	if request.NoDeps {
		plan.ClosureIn = ""
	}
	result, cached, err := c.fetch(ctx, plan, subdir)
	if cached && c.worthRevalidating(err) {
		plan.Revalidate = true
		result, _, err = c.fetch(ctx, plan, subdir)
	}
	if err == nil {
		result.noteUnhashed()
	}
	return result, err
}

func (r *Result) noteUnhashed() {
	var files []string
	for _, p := range r.Packages {
		for _, s := range p.Shards {
			files = append(files, s.unhashed...)
		}
	}
	if len(files) > 0 {
		r.views[0].Notify("nothing vouches for these archives, since their records have no sha256: %s", text.Few(files))
	}
}

// worthRevalidating reports whether err may be about something published within max-age.
func (c *Client) worthRevalidating(err error) bool {
	return fault.KindOf(err) == fault.NotFound && !c.options.Offline
}

func (c *Client) fetch(ctx context.Context, plan channel.Plan, subdir string) (result *Result, cached bool, err error) {
	all, err := c.refresh(ctx, plan)
	if err != nil {
		return nil, false, err
	}
	defer all.close()
	w := newWalk(c, all, subdir, plan.ClosureIn != "")
	saveErr := w.run(ctx, plan.Expect)
	if ctx.Err() != nil {
		return nil, false, errors.Join(ctx.Err(), saveErr)
	}
	if result, err = w.result(plan.Expect); err != nil || saveErr != nil {
		return nil, w.cached, errors.Join(err, saveErr)
	}
	return result, w.cached, nil
}

func (r Request) subdir() (string, error) {
	subdir := cmp.Or(r.Subdir, layout.SubdirOf(runtime.GOOS, runtime.GOARCH))
	return subdir, fault.Input.Wrap(layout.CheckSubdir(subdir))
}

func withNoarch(subdir string) []string { return slices.Compact([]string{subdir, layout.Noarch}) }

func namesOf(specs []string) ([]string, error) {
	if len(specs) == 0 {
		return nil, fault.Input.Errorf("name a package")
	}
	var names []string
	for _, spec := range specs {
		_, name, err := parseSpec(spec)
		if err != nil {
			return nil, err
		}
		names = append(names, name)
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}

func parseSpec(text string) (*matchspec.Spec, string, error) {
	spec, err := matchspec.Parse(text)
	if err != nil {
		return nil, "", err
	}
	name, exact := spec.Name()
	if !exact {
		return nil, "", fault.Input.Errorf("%.200q must name one package; 'tufshard search' takes patterns", text)
	}
	return spec, name, fault.Input.Wrap(layout.CheckName(name))
}
