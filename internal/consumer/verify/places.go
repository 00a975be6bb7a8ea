package verify

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/location"
	"github.com/tufshard/tufshard/internal/conda/lockfile"
	"github.com/tufshard/tufshard/internal/reader/channel"
)

// Channel is a channel to hold entries to.
type Channel struct {
	*channel.Channel
	// Name is for messages.
	Name string
	// BaseURL is the one that the channel signed when it was remembered. It says which
	// packages to expect, and stands in while the channel cannot be read.
	BaseURL string
}

// Sites returns the channel's own URL and its mirrors.
func (c *Channel) Sites() (sites []location.Location) {
	for _, site := range c.Channel.Sites() {
		at, _ := location.Parse(site.String())
		sites = append(sites, at)
	}
	return sites
}

// IsInSubdir reports whether a file lies at any depth in a platform's folder of the channel, where no other channel can be.
func (c *Channel) IsInSubdir(at location.Location) bool {
	return slices.ContainsFunc(c.Sites(), func(site location.Location) bool {
		rest, _ := at.Under(site)
		return len(rest) > 0 && layout.IsPlatform(rest[0])
	})
}

// reading is one channel during one check.
type reading struct {
	*Channel
	lookups
	sites []location.Location
	// expected are the packages to ask for together with the top level.
	expected []string
	view     func() (*channel.View, error)
	stop     func()
}

// readings decides to which channels an archive belongs.
type readings []*reading

func begin(ctx context.Context, channels []*Channel, revalidate bool) (all readings) {
	for _, c := range channels {
		r := &reading{Channel: c, lookups: lookups{wanted: map[string]bool{}}, sites: c.Sites(), stop: func() {}}
		r.view = sync.OnceValues(func() (*channel.View, error) {
			view, err := c.Refresh(ctx, channel.Plan{Revalidate: revalidate, Expect: r.expected})
			if err == nil {
				r.stop = view.Close
			}
			return view, err
		})
		all = append(all, r)
	}
	return all
}

func (all readings) end() (err error) {
	for _, r := range all {
		r.stop()
		err = errors.Join(err, r.Save())
	}
	return err
}

// isArchiveOf reports whether at is FOLDER/SUBDIR/FILE. What lies deeper is another channel's, as under a label.
func isArchiveOf(folder, at location.Location) bool {
	rest, under := at.Under(folder)
	return under && len(rest) == 2
}

func isUnderBase(baseURL string, at location.Location) bool {
	if baseURL == "" {
		return false
	}
	base, _ := location.Parse(baseURL)
	return isArchiveOf(base, at)
}

func (all readings) having(keep func(*reading) bool) readings {
	return slices.DeleteFunc(slices.Clone(all), func(r *reading) bool { return !keep(r) })
}

func (all readings) bySite(at location.Location) readings {
	return all.having(func(r *reading) bool {
		return slices.ContainsFunc(r.sites, func(site location.Location) bool { return isArchiveOf(site, at) })
	})
}

// owners returns the channels in each of which an archive must hold. A channel's own URL or mirror wins
// over another's base_url, which that channel's online keys can set. doubt is why some base_url is not known.
func (all readings) owners(at location.Location) (owners readings, doubt error) {
	if owners = all.bySite(at); len(owners) > 0 {
		return owners, nil
	}
	return all.having(func(r *reading) bool {
		view, err := r.view()
		if err != nil {
			doubt = errors.Join(doubt, err)
			return isUnderBase(r.BaseURL, at)
		}
		return isUnderBase(view.Description.BaseURL, at)
	}), doubt
}

// expect lets each channel ask for its packages at once, and for no other channel's.
func (all readings) expect(entry lockfile.Entry) {
	for _, r := range all {
		r.wanted[entry.Location.File()] = true
	}
	likely := all.bySite(entry.Location)
	if len(likely) == 0 {
		likely = all.having(func(r *reading) bool { return isUnderBase(r.BaseURL, entry.Location) })
	}
	for _, r := range likely {
		r.expected = append(r.expected, layout.Namesake(entry.Location.File()))
	}
}

// Owners returns the channels to which an archive belongs.
func Owners(ctx context.Context, channels []*Channel, at location.Location) (found []*Channel, _ error) {
	all := begin(ctx, channels, false)
	owners, _ := all.owners(at)
	for _, r := range owners {
		found = append(found, r.Channel)
	}
	return found, all.end()
}
