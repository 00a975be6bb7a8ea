package publisher

import (
	"context"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/reader/transport"
)

// Report says what a call changed, or in a dry run would change.
type Report struct {
	// These count files.
	Added        int `json:"added"`
	Replaced     int `json:"replaced"`
	Removed      int `json:"removed"`
	Deprecated   int `json:"deprecated"`
	Undeprecated int `json:"undeprecated"`
	// Archives were copied into the tree.
	Archives int `json:"archives"`
	// Packages are the names that were signed anew; NewPackages counts the new ones among them.
	Packages    []string `json:"packages"`
	NewPackages int      `json:"new_packages"`
	// Files lists, as SUBDIR/FILE, what was removed, deprecated or undeprecated.
	Files []string `json:"files"`
}

// Problem is what is wrong with a file of an input, or with one record in it.
type Problem struct {
	File string
	// Record is the file name that the record would have been published under.
	Record string
	Cause  string
}

func (p Problem) String() string { return ingest.Problem(p).String() }

// PublishOptions are the choices of [Repo.Publish].
type PublishOptions struct {
	// Subdir is that of an input that does not say, and picks one subdir of a channel.
	Subdir string
	// Sync also removes, from the inputs' subdirs, the records that they lack.
	Sync bool
	// Replace lets a published file name get other contents.
	Replace bool
	// Skip, if set, is told of each invalid record or archive, and the rest is published.
	Skip   func(Problem)
	DryRun bool
}

// Publish adds packages to the channel, and signs them. An input is the path of
// a repodata.json (also .zst, .bz2 or .gz), of a .conda or .tar.bz2 archive, of a
// folder of those or of a channel folder, or it is another channel's URL.
// If any of it is refused, nothing changes.
func (r *Repo) Publish(ctx context.Context, inputs []string, options PublishOptions) (Report, error) {
	if len(inputs) == 0 {
		return Report{}, fault.Input.Errorf("name something to publish")
	}
	network, err := transport.New(transport.Options{})
	if err != nil {
		return Report{}, err
	}
	defer network.Close()
	batch, err := ingest.Read(ctx, inputs, ingest.Options{
		Subdir: options.Subdir, SkipInvalid: options.Skip != nil, Now: r.p.Clock(), Download: (&transport.Downloader{Client: network}).Download,
	})
	if err != nil {
		return Report{}, err
	}
	defer batch.Close()
	for _, warning := range batch.Warnings {
		r.p.Warnf("%s", warning)
	}
	for _, problem := range batch.Skipped {
		options.Skip(Problem(problem))
	}
	report, err := release.Publish(ctx, r.p, batch, release.AddOptions{Sync: options.Sync, Replace: options.Replace, DryRun: options.DryRun})
	return Report(report), err
}

// RemoveOptions are the choices of [Repo.Remove], [Repo.Deprecate] and [Repo.Undeprecate].
type RemoveOptions struct {
	// Subdir limits the change; empty means every subdir.
	Subdir string
	DryRun bool
}

// Remove takes records out of the channel for good. A selector is a file name,
// SUBDIR/FILE, NAME or NAME/VERSION. If one matches nothing, nothing changes.
func (r *Repo) Remove(ctx context.Context, selectors []string, options RemoveOptions) (Report, error) {
	return r.retract(ctx, release.Remove, selectors, options)
}

// Deprecate is like Remove, but only hides the records from solvers, and keeps their archives.
func (r *Repo) Deprecate(ctx context.Context, selectors []string, options RemoveOptions) (Report, error) {
	return r.retract(ctx, release.Deprecate, selectors, options)
}

// Undeprecate brings deprecated records back.
func (r *Repo) Undeprecate(ctx context.Context, selectors []string, options RemoveOptions) (Report, error) {
	return r.retract(ctx, release.Undeprecate, selectors, options)
}

func (r *Repo) retract(ctx context.Context, action release.Action, selectors []string, options RemoveOptions) (Report, error) {
	if len(selectors) == 0 {
		return Report{}, fault.Input.Errorf("name what to %s", action)
	}
	report, err := release.Retract(ctx, r.p, action, selectors, release.RetractOptions{Subdir: options.Subdir, DryRun: options.DryRun})
	return Report(report), err
}
