package publish

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

// change is something to do to one package.
type change interface {
	packageName() string
	apply(context.Context, *draft) error
}

// Counts says how many files a command changed, and how.
type Counts struct {
	Added        int `json:"added"`
	Replaced     int `json:"replaced"`
	Removed      int `json:"removed"`
	Deprecated   int `json:"deprecated"`
	Undeprecated int `json:"undeprecated"`
	// Archives were copied into the tree.
	Archives int `json:"archives"`
}

func (c *Counts) add(other Counts) {
	c.Added += other.Added
	c.Replaced += other.Replaced
	c.Removed += other.Removed
	c.Deprecated += other.Deprecated
	c.Undeprecated += other.Undeprecated
	c.Archives += other.Archives
}

func (c Counts) String() string {
	var parts []string
	for _, count := range []struct {
		n    int
		what string
	}{
		{c.Added, "added"}, {c.Replaced, "replaced"}, {c.Removed, "removed"},
		{c.Deprecated, "deprecated"}, {c.Undeprecated, "undeprecated"}, {c.Archives, "copied into the tree"},
	} {
		if count.n > 0 {
			parts = append(parts, fmt.Sprint(count.n, " ", count.what))
		}
	}
	return strings.Join(parts, ", ")
}

// Report says what a command changed, or with DryRun would change.
type Report struct {
	DryRun bool `json:"dry_run"`
	Counts
	// Packages are the names that were signed anew; NewPackages counts the new ones among them.
	Packages    []string `json:"packages"`
	NewPackages int      `json:"new_packages"`
	// Files lists, as SUBDIR/FILE, what was removed, deprecated or undeprecated.
	Files []string `json:"files"`
}

func (r *Report) add(other Report) {
	r.Counts.add(other.Counts)
	r.Packages = append(r.Packages, other.Packages...)
	r.NewPackages += other.NewPackages
	r.Files = append(r.Files, other.Files...)
}

func (r *Report) sort() {
	slices.Sort(r.Packages)
	slices.Sort(r.Files)
}

// drafts is the outcome of applying changes, before anything is signed.
type drafts struct {
	all []*draft
	// errs has an entry for each change. One that failed has left no trace.
	errs []error
}

// draft applies changes: in order for each name, and the names in parallel.
// extraOdd lists the oddly named files that the same input is about to add.
func (s *step) draft(ctx context.Context, changes []change, extraOdd []ingest.OddFile) (drafts, error) {
	byName := map[string][]int{}
	for i, c := range changes {
		byName[c.packageName()] = append(byName[c.packageName()], i)
	}
	names := slices.Sorted(maps.Keys(byName))
	rows, err := s.packageRows(ctx, names)
	if err != nil {
		return drafts{}, err
	}
	odd, err := s.ledger.OddFiles(ctx)
	if err != nil {
		return drafts{}, err
	}
	for _, file := range extraOdd {
		if key := (ledger.FileKey{Subdir: file.Subdir, FileName: file.FileName}); odd[key] == "" {
			odd[key] = file.Name
		}
	}
	result := drafts{all: make([]*draft, len(names)), errs: make([]error, len(changes))}
	return result, inParallel(ctx, len(names), func(n int) error {
		d := &draft{
			step: s, name: names[n], row: rows[layout.Package(names[n])], odd: odd,
			edits: map[string]subdirEdit{}, archives: map[ledger.FileKey]ingest.Archive{}, moves: map[ledger.FileKey]bool{},
		}
		for _, i := range byName[d.name] {
			next := d.clone()
			err := changes[i].apply(ctx, next)
			if err == nil && next.changed() {
				err = next.checkSignable(ctx)
			}
			if err == nil && next.changed() && !d.changed() {
				err = s.checkNotAhead(ctx, layout.Package(d.name), d.row)
			}
			if result.errs[i] = err; err == nil {
				d = next
			}
		}
		result.all[n] = d
		return nil
	})
}

func (s *step) packageRows(ctx context.Context, names []string) (map[layout.Repo]*ledger.Repo, error) {
	paths := make([]layout.Repo, len(names))
	for i, name := range names {
		paths[i] = layout.Package(name)
	}
	return s.ledger.Repos(ctx, paths...)
}

// joinSome keeps a flood of errors readable.
func joinSome(errs []error) error {
	const shown = 20
	errs = slices.DeleteFunc(slices.Clone(errs), func(err error) bool { return err == nil })
	if len(errs) > shown {
		errs = append(errs[:shown], fmt.Errorf("and %d more", len(errs)-shown))
	}
	return errors.Join(errs...)
}

// edit applies all of the changes or none, and signs the packages that they alter.
func (s *step) edit(ctx context.Context, action string, changes []change, extraOdd []ingest.OddFile) (Report, error) {
	drafted, err := s.draft(ctx, changes, extraOdd)
	if err == nil {
		err = joinSome(drafted.errs)
	}
	if err != nil {
		return Report{}, err
	}
	report, err := s.signDrafts(ctx, drafted.all)
	if err == nil && (len(report.Packages) > 0 || report.Archives > 0) {
		s.journal(action, report.summary())
	}
	return report, err
}

func (r Report) summary() string {
	const named = 10
	text := strings.Join(r.Packages[:min(named, len(r.Packages))], " ")
	if len(r.Packages) > named {
		text += fmt.Sprintf(" and %d more", len(r.Packages)-named)
	}
	if counts := r.String(); counts != "" {
		text += ": " + counts
	}
	return text
}

func (s *step) signDrafts(ctx context.Context, all []*draft) (Report, error) {
	var report Report
	var changed []*draft
	var archives []ingest.Archive
	for _, d := range all {
		archives = slices.AppendSeq(archives, maps.Values(d.archives))
		if !d.changed() {
			continue
		}
		changed = append(changed, d)
		report.add(Report{Counts: d.counts, Packages: []string{d.name}, Files: d.files})
		if d.row == nil {
			report.NewPackages++
		}
		for subdir := range d.edits {
			s.subdir(subdir)
		}
	}
	report.Archives = len(archives)
	if s.mode == rehearsal {
		return report, nil
	}
	if err := inParallel(ctx, len(changed), func(i int) error { return changed[i].sign(ctx) }); err != nil {
		return Report{}, err
	}
	return report, s.writeArchives(ctx, archives)
}

// subdir returns a subdir's state, and adds the subdir to the channel if it is new.
func (s *step) subdir(name string) *ledger.Subdir {
	if s.channel.Subdirs[name] == nil {
		s.channel.Subdirs[name] = &ledger.Subdir{}
	}
	return s.channel.Subdirs[name]
}

func (s *step) writeArchives(ctx context.Context, archives []ingest.Archive) error {
	if len(archives) == 0 {
		return nil
	}
	names, err := s.spool.put(ctx, archives)
	if err != nil {
		return err
	}
	for i, archive := range archives {
		s.commit.Pending.Writes = append(s.commit.Pending.Writes,
			ledger.Write{Stage: int(stageArchives), Path: layout.Archive(archive.Subdir, archive.FileName), Spooled: names[i]})
	}
	return nil
}
