// Package verify holds the entries of lock files, and what conda is about to install,
// to the records that their channels sign. It never contacts an entry's URL.
//
// Begin at [Check]. places.go decides to which channels an entry belongs,
// records.go finds what they sign, and report.go sums up for the command.
package verify

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/conda/location"
	"github.com/tufshard/tufshard/internal/conda/lockfile"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// maxActive limits the entries that are looked up at once.
const maxActive = 2048

// Failures that a caller may tell apart.
var (
	// ErrDiffers is for an entry whose hash is not the signed one.
	ErrDiffers = errors.New("differs from the signed one")
	// ErrNoChannel is for an entry that belongs to none of the channels.
	ErrNoChannel = errors.New("it is on no remembered channel")
	// ErrNoSHA256 is for an entry whose file is signed, but that does not say which bytes it means.
	ErrNoSHA256 = errors.New("it has no SHA-256")
)

// Options say what to let pass.
type Options struct {
	// AllowMD5 accepts an MD5 where the entry or its record has no SHA-256.
	AllowMD5 bool
	// Unsigned are other channels, whose entries are passed over.
	Unsigned []location.Location
	// Refresh asks the servers even within max-age.
	Refresh bool
}

// Outcome is the verdict on one entry.
type Outcome struct {
	lockfile.Entry
	Err error
	// PassedOver says that it is on one of Options.Unsigned.
	PassedOver bool
	// Note is something that the user should know, and that fails nothing.
	Note string
}

// Check returns an outcome for each entry, in their order.
func Check(ctx context.Context, channels []*Channel, entries []lockfile.Entry, options Options) ([]Outcome, error) {
	all := begin(ctx, channels, options.Refresh)
	for _, entry := range entries {
		all.expect(entry)
	}
	outcomes, err := parallel.Map(ctx, maxActive, entries, func(ctx context.Context, entry lockfile.Entry) (Outcome, error) {
		return all.judge(ctx, entry, options), nil
	})
	if err = cmp.Or(errors.Join(err, all.end()), ctx.Err()); err != nil {
		return nil, err
	}
	if !options.Refresh && len(channels) > 0 && !channels[0].Offline() && slices.ContainsFunc(outcomes, mayBeNew) {
		options.Refresh = true
		return Check(ctx, channels, entries, options)
	}
	return outcomes, nil
}

// mayBeNew reports whether a file that was published or replaced within max-age could explain a failure.
func mayBeNew(o Outcome) bool {
	return errors.Is(o.Err, fault.NotFound) || errors.Is(o.Err, ErrDiffers)
}

func (all readings) judge(ctx context.Context, entry lockfile.Entry, options Options) Outcome {
	outcome := Outcome{Entry: entry}
	owners, doubt := all.owners(entry.Location)
	for _, r := range owners {
		record, err := r.find(ctx, entry)
		if err == nil {
			err = compare(entry, record, r.Name, options.AllowMD5)
			entry.SHA256 = cmp.Or(entry.SHA256, record.sha256) // the other channels must agree with this one
		}
		if outcome.Err = errors.Join(outcome.Err, err); record.deprecated {
			outcome.Note = r.Name + " has deprecated it"
		}
	}
	// A base_url can be a whole other channel, of which a trusted one signs only some files.
	foreign := len(owners) == 0 || fault.KindOf(outcome.Err) == fault.NotFound && len(all.bySite(entry.Location)) == 0
	switch {
	case foreign && isUnderAny(options.Unsigned, entry.Location):
		outcome.Err, outcome.PassedOver, outcome.Note = nil, true, all.noteNamesake(ctx, entry)
	case len(owners) == 0:
		outcome.Err = all.whyForeign(entry.Location, doubt)
	}
	return outcome
}

func isUnderAny(folders []location.Location, at location.Location) bool {
	return slices.ContainsFunc(folders, func(folder location.Location) bool {
		_, under := at.Under(folder)
		return under
	})
}

func (all readings) whyForeign(at location.Location, doubt error) error {
	for _, r := range all {
		if r.IsInSubdir(at) {
			return fault.NotFound.Errorf("%s signs only files at SUBDIR/FILE", r.Name)
		}
	}
	for _, r := range all {
		if isUnderAny(r.sites, at) { // as under a label
			return fault.NotFound.Errorf("%w: %s signs only files at SUBDIR/FILE", ErrNoChannel, r.Name)
		}
	}
	if doubt != nil {
		return fmt.Errorf("%w, unless under the base_url of one that cannot be read: %w", ErrNoChannel, doubt)
	}
	return ErrNoChannel
}

// compare holds both hashes to the record, since an installer may use either.
func compare(entry lockfile.Entry, record signed, channel string, allowMD5 bool) error {
	bothSHA256, bothMD5 := entry.SHA256 != "" && record.sha256 != "", entry.MD5 != "" && record.md5 != ""
	switch {
	case bothSHA256 && entry.SHA256 != record.sha256:
		return fault.Verification.Errorf("its SHA-256 %w: it is %s, and %s signs %s", ErrDiffers, entry.SHA256, channel, record.sha256)
	case bothMD5 && entry.MD5 != record.md5:
		return fault.Verification.Errorf("its MD5 %w: it is %s, and %s signs %s", ErrDiffers, entry.MD5, channel, record.md5)
	case entry.ByMD5 && entry.MD5 != "" && !bothMD5:
		return fmt.Errorf("it would be installed by an MD5 that its record in %s does not have", channel)
	case bothSHA256, bothMD5 && allowMD5:
		return nil
	case record.sha256 == "":
		return fmt.Errorf("its record in %s has no sha256; ask the publisher to add one", channel)
	case bothMD5:
		return fmt.Errorf("%w; lock it again with one, or accept its MD5 with --allow-md5", ErrNoSHA256)
	}
	return fmt.Errorf("%w, and no MD5 that its record has too", ErrNoSHA256)
}

// noteNamesake points out what may be a package of a trusted channel, taken from another.
func (all readings) noteNamesake(ctx context.Context, entry lockfile.Entry) string {
	name := cmp.Or(entry.Name, layout.Namesake(entry.Location.File()))
	var notes []string
	for _, r := range all {
		view, err := r.view()
		if err == nil {
			var found trust.Found
			if found, err = view.Find(ctx, layout.Package(name).AnchorTarget()); found.Target != nil {
				notes = append(notes, fmt.Sprintf("%s signs a package named %s", r.Name, name))
			}
		}
		if err != nil {
			notes = append(notes, r.Name+" could not be asked whether it signs that name")
		}
	}
	if notes == nil {
		return ""
	}
	return "it is passed over as unsigned, but " + strings.Join(notes, ", and ")
}
