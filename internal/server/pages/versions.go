package pages

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/conda/matchspec"
	"github.com/tufshard/tufshard/internal/reader/channel"
)

// Why clients are not offered a file.
const (
	deprecated = "deprecated"
	patchedOut = "removed by a patch"
)

// version is a package's files of one version.
type version struct {
	Text string
	// Subdirs is sorted.
	Subdirs []string
	// Built is the newest time among its files, or zero.
	Built             time.Time
	Files, NotOffered int

	parsed matchspec.Version
	files  []file
}

// versionsOf returns the newest first.
func versionsOf(ctx context.Context, repo *channel.Repo) ([]*version, error) {
	bySubdir, err := parallel.Map(ctx, readers, repo.Subdirs(), func(ctx context.Context, subdir string) ([]file, error) {
		return filesIn(ctx, repo, subdir)
	})
	if err != nil {
		return nil, err
	}
	byText := map[string]*version{}
	for _, f := range slices.Concat(bySubdir...) {
		text := clip(f.Version())
		if byText[text] == nil {
			byText[text] = &version{Text: text, parsed: matchspec.VersionOf(text)}
		}
		byText[text].add(f)
	}
	return slices.SortedFunc(maps.Values(byText), func(a, b *version) int {
		return cmp.Or(b.parsed.Compare(a.parsed), strings.Compare(b.Text, a.Text))
	}), nil
}

// filesIn returns what clients are offered, and then the records that only the package's source still has.
func filesIn(ctx context.Context, repo *channel.Repo, subdir string) (files []file, _ error) {
	published, _, err := repo.View.Shard(ctx, repo, subdir)
	offered := map[string]bool{}
	for _, r := range published.Records {
		files, offered[r.FileName()] = append(files, file{Record: r, subdir: subdir}), true
	}
	if err != nil || repo.Targets.Signed.Targets[layout.SourceTarget(subdir)] == nil {
		return files, err
	}
	source, err := repo.View.Sources(ctx, repo, subdir)
	for _, r := range source.Records {
		if _, isDeprecated := slices.BinarySearch(source.Removed, r.FileName()); isDeprecated {
			files = append(files, file{r, subdir, deprecated})
		} else if !offered[r.FileName()] {
			files = append(files, file{r, subdir, patchedOut})
		}
	}
	return files, err
}

func (v *version) add(f file) {
	if v.files, v.Files = append(v.files, f), v.Files+1; f.withdrawn != "" {
		v.NotOffered++
	}
	if !slices.Contains(v.Subdirs, f.subdir) {
		v.Subdirs = append(v.Subdirs, f.subdir)
	}
	if built := f.built(); built.After(v.Built) {
		v.Built = built
	}
}

// Withdrawn says why clients are offered none of its files, and is empty if they are offered any.
func (v *version) Withdrawn() string {
	if v.NotOffered < v.Files {
		return ""
	}
	return v.files[0].withdrawn
}

// inOrder sorts by subdir, and then puts the latest build first.
func (v *version) inOrder() []file {
	return slices.SortedFunc(slices.Values(v.files), func(a, b file) int {
		return cmp.Or(strings.Compare(a.subdir, b.subdir), cmp.Compare(b.BuildNumber(), a.BuildNumber()), strings.Compare(a.FileName(), b.FileName()))
	})
}
