package query

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/conda/matchspec"
	"github.com/tufshard/tufshard/internal/consumer/query/indexfile"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Report describes the index of one subdir after Update.
type Report struct {
	Subdir   string `json:"subdir"`
	Path     string `json:"path"`
	Packages int    `json:"packages"`
	Records  int    `json:"records"`
	// ShardsRead counts the packages that were new or had changed.
	ShardsRead int `json:"shards_read"`
	// Current is false if changes to other names than those given were left out.
	Current bool      `json:"current"`
	Expires time.Time `json:"expires"`
}

// Update builds the indexes, or brings them up to date by the shards that
// changed. Given selectors, each NAME or NAME/VERSION, it leaves the other names
// of an existing index as they are.
func Update(ctx context.Context, channel *channel.Channel, options Options, selectors []string) (reports []Report, err error) {
	names, err := namesOf(selectors)
	if err != nil {
		return nil, err
	}
	options.Refresh = options.Refresh || len(names) > 0 // the caller knows of a release
	s, err := begin(ctx, channel, options)
	if err != nil {
		return nil, err
	}
	defer s.close()
	owned, err := s.catalog.Owned(ctx)
	if err != nil {
		return nil, err
	}
	if _, err := parallel.Map(ctx, s.view.Concurrency(), slices.Sorted(maps.Keys(names)), s.view.Package); err != nil {
		return nil, err
	}
	for _, subdir := range s.subdirs() {
		u := update{session: s, subdir: subdir}
		if err := u.run(ctx, owned, names); err != nil {
			return nil, fmt.Errorf("index %s: %w", subdir, err)
		}
		reports = append(reports, u.report)
	}
	channel.SearchIndex(layout.Noarch, indexfile.SchemaVersion).RemoveAbandoned(s.view.Now)
	return reports, nil
}

// update is the making of one subdir's index.
type update struct {
	*session
	subdir string
	// old is nil unless there is an intact index, which has these entries.
	old     *indexfile.File
	entries []indexfile.Entry

	listed shard.Index
	stamp  indexfile.Stamp
	report Report
}

func (u *update) run(ctx context.Context, owned channel.Owned, only map[string]bool) error {
	u.openOld()
	wanted, err := u.wanted(ctx, owned)
	if err != nil {
		return err
	}
	if u.old != nil && len(only) > 0 {
		wanted = u.limit(wanted, only)
	}
	stored, parts := byName(u.entries), make([]part, len(wanted))
	for i, entry := range wanted {
		parts[i].Entry = entry
		if indexed := stored[entry.Name]; indexed != nil && indexed.Shard == entry.SHA256 {
			parts[i].stored = indexed
			u.report.Records += indexed.Records
		}
	}
	place := u.channel.SearchIndex(u.subdir, indexfile.SchemaVersion)
	u.report = Report{u.subdir, place.Path, len(parts), u.report.Records, shardsIn(parts), u.stamp.State != "", u.stamp.Expires.UTC()}
	if u.old != nil && u.old.State == u.stamp.State && u.old.Expires.Equal(u.stamp.Expires) &&
		u.report.ShardsRead == 0 && len(parts) == len(u.entries) {
		return nil
	}
	if err := u.channel.Save(); err != nil {
		return err
	}
	return place.Replace(u.stamp.Expires, func(out io.Writer) error {
		defer u.close() // Windows does not replace a mapped file
		return u.write(ctx, out, parts)
	})
}

// openOld checks the whole index, so that an update also repairs it.
func (u *update) openOld() {
	old, err := u.open(u.subdir)
	if err == nil {
		err = old.Check()
	}
	if err == nil {
		u.entries, err = old.Packages(nil)
	}
	if err == nil {
		u.old = old
	} else if !errors.Is(err, errMissing) {
		u.view.Notify("the search index of %s is %v; building it again", u.subdir, err)
	}
}

// wanted returns the current shards, and stamps the index with what vouches for them.
func (u *update) wanted(ctx context.Context, owned channel.Owned) (_ []shard.Entry, err error) {
	u.stamp = indexfile.Stamp{ChannelID: u.channel.ID(), Subdir: u.subdir, Expires: u.catalog.Expires(owned)}
	if u.stamp.State, err = u.state(u.subdir); err != nil {
		return nil, err
	}
	if u.listed, err = u.catalog.Index(ctx, u.subdir, catalogIndexIn(u.old)); err != nil {
		return nil, err
	}
	effective, err := u.catalog.Effective(u.listed, owned)
	if !slices.Equal(effective.Shards, u.listed.Shards) {
		u.stamp.State += disputed
	}
	return effective.Shards, err
}

// limit takes only some names from wanted, and the rest from the old index.
func (u *update) limit(wanted []shard.Entry, only map[string]bool) []shard.Entry {
	var kept, changes shard.Index
	for _, entry := range u.entries {
		if !only[entry.Name] {
			kept.Shards = append(kept.Shards, shard.Entry{Name: entry.Name, SHA256: entry.Shard})
		}
	}
	changes.Shards = slices.DeleteFunc(slices.Clone(wanted), func(e shard.Entry) bool { return !only[e.Name] })
	limited := kept.Apply(changes).Shards
	if !slices.Equal(limited, wanted) {
		if u.stamp.State = ""; u.old.Expires.Before(u.stamp.Expires) {
			u.stamp.Expires = u.old.Expires
		}
	}
	return limited
}

func (u *update) write(ctx context.Context, out io.Writer, parts []part) error {
	w, progress := indexfile.NewWriter(out), u.progressOf(parts)
	err := parallel.InOrder(ctx, parts, u.view.Concurrency(), u.encode, func(p part, encoded indexfile.Encoded) error {
		progress(p)
		return w.Add(p.Name, p.SHA256, encoded)
	})
	if err != nil {
		return err
	}
	u.report.Records = w.Records
	return w.Finish(u.stamp, zst.Compress(u.listed.Marshal()))
}

func (u *update) encode(ctx context.Context, p part) (indexfile.Encoded, error) {
	if p.stored != nil {
		encoded, err := u.old.Encoded(*p.stored)
		if err != nil {
			err = fmt.Errorf("the old index is %w; run the command again", err)
		}
		return encoded, err
	}
	records, err := u.records(ctx, u.subdir, p.Entry)
	return indexfile.Encode(records), err
}

// namesOf reads NAME or NAME/VERSION. A shard holds every version of its name,
// so the version selects nothing smaller.
func namesOf(selectors []string) (map[string]bool, error) {
	names := map[string]bool{}
	for _, selector := range selectors {
		name, version, hasVersion := strings.Cut(selector, "/")
		err := layout.CheckName(name)
		if err == nil && hasVersion {
			_, err = matchspec.ParseVersion(version)
		}
		if err != nil {
			return nil, fault.Input.Errorf("%.100q is not NAME or NAME/VERSION: %w", selector, err)
		}
		names[name] = true
	}
	return names, nil
}
