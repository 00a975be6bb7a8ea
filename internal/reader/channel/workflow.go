package channel

// This file is "The client's workflow" of docs/format.md, in its order. Beside each
// check stands the attack that it stops. TUF's own workflow on one repo is in package
// trust. Every byte comes from the supplier, and is believed only once it is checked here,
// or for the catalog in catalog.go.

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/reader/cache"
	"github.com/tufshard/tufshard/internal/reader/delivery"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// supplier is the one seam to the network, mirrors, cached copies, hints and prefetching.
// It offers bytes to a function of ours until one copy is accepted. So it chooses when
// bytes arrive, and can withhold or delay them as a server can, but never what is accepted.
//
// Invariant 7: results are set only inside those functions, and a supplier keeps only what they accept.
type supplier interface {
	Order(ctx context.Context, repo layout.Repo) delivery.Offers
	Bin(ctx context.Context, file trust.File, accept func([]byte) error) error
	Hashed(ctx context.Context, file delivery.Hashed, accept func([]byte) (final bool, err error)) error
	Archive(ctx context.Context, baseURL, path string, limit int64, accept func(io.Reader) error) error
}

var errNothingAccepted = errors.New("nothing was delivered that could be verified")

// Refresh verifies the top-level repo and the channel's description: steps 1 to 3.
func (c *Channel) Refresh(ctx context.Context, plan Plan) (*View, error) {
	// Stops a rollback below what other processes have seen.
	if err := c.trusted.Load(); err != nil {
		return nil, err
	}
	v := c.newView(ctx, plan)
	err := v.verifyTop(ctx)
	if err == nil {
		err = v.checkDescription(ctx)
	}
	if err != nil {
		v.Close()
		return nil, fmt.Errorf("channel %s: %w", c.URL(), err)
	}
	return v, nil
}

// verifyTop is step 1. It starts from the shipped root, or from a newer one that descends from it.
func (v *View) verifyTop(ctx context.Context) error {
	trusted, err := v.channel.trusted.Recall(layout.Top)
	if err == nil {
		v.Top, err = v.verifyRoles(ctx, v.supplier.Order(ctx, layout.Top), Repo{Path: layout.Top, Anchor: v.channel.options.Root}, trusted)
	}
	return err
}

// verifyRoles runs TUF's workflow and step 2 on each offer, until one passes.
func (v *View) verifyRoles(ctx context.Context, offers delivery.Offers, repo Repo, trusted cache.Record) (*Repo, error) {
	announce := repo.Replaced
	config := trust.Config{
		// Stops one repo's roles from passing for another's, here or in another channel, where keys are shared.
		Name: repo.Path.Name(v.channel.id),
		// Stops rollbacks, and keys that a root which was seen before has revoked.
		State: trusted.Roles,
		// Stops a freeze: nothing outlasts its expiry.
		Now: v.Now,
		// Step 2. Stops a thief of a new freshness key, under which TUF has forgotten the
		// snapshot, from bringing back an old targets.json or bin.
		RefuseOlderTargets: true,
		Remember: func(name string, seen trust.Seen) {
			v.channel.remember(repo.Path, trusted.Anchor, name, seen)
			if name != metadata.ROOT {
				return
			}
			// Stops the next mirror from using the keys that this root has revoked.
			trusted.Roles[name] = seen
			if announce {
				v.Notify("%s: the channel has replaced the anchor of %s; trust in it restarts from root version %d", v.channel.URL(), repo.Path, seen.Version)
			}
			announce = false
		},
	}
	err := offers(ctx, func(offer *delivery.Offer) (_ *trust.Repo, err error) {
		repo.Repo, repo.View, repo.Bundle, repo.Cached, repo.http = nil, v, offer.BundleFile, offer.Cached, offer.HTTP
		if repo.Path != layout.Top {
			if repo.Anchor, err = anchorIn(ctx, offer, repo.Listing.Target, trusted.Anchor.Sum); err != nil {
				return nil, err
			}
			config.Later = vouchedRootIn(offer, repo)
		}
		config.Root, config.Kept = repo.Anchor, offer.Kept
		repo.Repo, err = trust.Refresh(ctx, offer.Roles(config.Start()), config)
		return repo.Repo, err
	})
	if err != nil || repo.Repo == nil {
		return nil, cmp.Or(err, errNothingAccepted)
	}
	return &repo, nil
}

// checkDescription is step 3.
func (v *View) checkDescription(ctx context.Context) error {
	found, err := v.Find(ctx, layout.DescriptionTarget)
	if err != nil {
		return err
	}
	if found.Target == nil {
		return fault.Verification.Errorf("it signs no %s", layout.DescriptionTarget)
	}
	v.Description, err = role.CustomOf[role.Description](found.Target)
	switch d := v.Description; {
	case d.Format > layout.Format: // a later format may need checks that this client does not know
		return fmt.Errorf("the channel has format %d, and this tufshard reads format %d; upgrade it", d.Format, layout.Format)
	case err != nil:
		return fault.Verification.Errorf("%s refused: %w", layout.DescriptionTarget, err)
	case d.Format != layout.Format || d.ID != v.channel.id: // stops a description that was written for another channel
		return fault.Verification.Errorf("%s refused: it has format %d and the ID %.40q", layout.DescriptionTarget, d.Format, d.ID)
	}
	for _, subdir := range v.Description.Subdirs {
		// Stops a subdir that leads out of the folder in which a caller writes it.
		if err := layout.CheckSubdir(subdir); err != nil {
			return fault.Verification.Errorf("%s refused: %w", layout.DescriptionTarget, err)
		}
	}
	return nil
}

// Find looks up a top-level target. The offline-signed targets.json comes before
// the bin, which stops a thief of the online keys from replacing an owned anchor.
func (v *View) Find(ctx context.Context, target string) (trust.Found, error) {
	found, err := v.Top.Find(ctx, v.supplier.Bin, target)
	return found, inListOfNames(err)
}

// Package verifies a name's sub-repo: steps 4 to 6. If a bin proves that there
// is none, the error is of kind fault.NotFound.
func (v *View) Package(ctx context.Context, name string) (*Repo, error) {
	// Stops a name that leads to another repo's folder.
	if err := layout.CheckName(name); err != nil {
		return nil, fault.Input.Wrap(err)
	}
	repo, err := v.subRepo(ctx, layout.Package(name))
	if err != nil {
		return nil, fmt.Errorf("package %s: %w", name, err)
	}
	return repo, nil
}

// subRepo is step 6's second try. An anchor may have moved since this view, and that
// is no attack. The try passes every check again, under the newer top level.
func (v *View) subRepo(ctx context.Context, path layout.Repo) (*Repo, error) {
	started := time.Now()
	repo, err := v.verifySubRepo(ctx, path)
	if err == nil || errors.Is(err, fault.NotFound) || ctx.Err() != nil || v.channel.options.Offline {
		return repo, err
	}
	later, laterErr := v.refreshedSince(ctx, started)
	if laterErr != nil || later.era() == v.era() {
		return nil, errors.Join(err, laterErr)
	}
	return later.verifySubRepo(ctx, path)
}

func (v *View) verifySubRepo(ctx context.Context, path layout.Repo) (*Repo, error) {
	// The state is taken before the order, so that what a parallel process learns meanwhile cannot
	// make an honest answer look like a rollback. A prefetched answer can, and is then asked for again.
	trusted, err := v.channel.trusted.Recall(path)
	if err != nil {
		return nil, err
	}
	offers := v.supplier.Order(ctx, path)
	repo, err := v.findAnchor(ctx, path)
	if err != nil {
		return nil, err
	}
	if repo.Replaced, err = v.pinAnchor(&trusted, repo.Listing); err != nil {
		return nil, err
	}
	return v.verifyRoles(ctx, offers, repo, trusted) // step 6
}

// findAnchor is step 4.
func (v *View) findAnchor(ctx context.Context, path layout.Repo) (Repo, error) {
	// A bin that is withheld is a failure, which stops a mirror from hiding a package
	// so that another channel's package of that name is taken.
	listing, err := v.Find(ctx, path.AnchorTarget())
	if err != nil {
		return Repo{}, err
	}
	if listing.Target == nil {
		return Repo{}, fault.NotFound.Errorf("%s has no such package: its signed list of names lacks it", v.channel.URL())
	}
	repo := Repo{Path: path, Listing: listing, Owned: listing.Name == metadata.TARGETS}
	// Stops a thief of the online keys who shows a new client the targets.json from before a claim.
	if name, _ := path.PackageName(); !repo.Owned && v.channel.mustBeOwned[name] {
		return Repo{}, fault.Verification.Errorf("it must be owned, but its anchor in %s is signed only by an online key", v.channel.URL())
	}
	return repo, nil
}

// pinAnchor is step 5. Under the pinned anchor, trust goes on from the package's newest
// root, which stops a return to keys that it has revoked. Under another anchor trust
// restarts, which is how clients get away from a thief of the package's root keys.
func (v *View) pinAnchor(trusted *cache.Record, listing trust.Found) (replaced bool, err error) {
	sum, err := role.SHA256Of(listing.Target)
	if err != nil || listing.Target.Length > trust.MaxRootSize { // stops endless data
		return false, fault.Verification.Errorf("its anchor has no SHA-256 or is too long, in %s", listing.Name)
	}
	pinned, listed := trusted.Anchor, cache.Pin{Sum: sum, Era: v.era()}
	switch {
	case pinned.Sum == listed.Sum:
		return false, nil
	case pinned.After(listed): // stops an outdated view from bringing back a replaced anchor
		return false, fault.Verification.Errorf("its anchor is a rollback from the pinned one, in %s", listing.Name)
	}
	*trusted = cache.Record{Anchor: listed, Roles: trust.State{}}
	return pinned != cache.Pin{}, nil
}

// anchorIn is the rest of step 5: it finds the file that the top level signs.
func anchorIn(ctx context.Context, offer *delivery.Offer, target *metadata.TargetFiles, sum [32]byte) (anchor []byte, err error) {
	err = offer.Anchor(ctx, sum, target.Length, func(raw []byte) (err error) {
		// Stops a mirror from starting the package with keys of its own.
		if err = trust.CheckTarget("anchor", target, raw); err == nil {
			anchor = raw
		}
		return err
	})
	if err != nil || offer.Bundle == nil || slices.ContainsFunc(offer.Bundle.Roots, func(raw []byte) bool { return bytes.Equal(raw, anchor) }) {
		return anchor, err
	}
	// Stops a forged anchor from riding along in a bundle that is then cached or mirrored.
	roots, _, err := trust.BundledRoots(offer.Bundle)
	if root, decodeErr := trust.Decode[role.Root](metadata.ROOT, anchor); decodeErr == nil && roots[root.Version] != nil {
		return nil, fault.Verification.Errorf("bundle refused: its root version %d is not the signed anchor", root.Version)
	}
	return anchor, err
}

// vouchedRootIn ends step 5: it finds the later root that the bin signs beside the anchor, if there is one.
func vouchedRootIn(offer *delivery.Offer, repo Repo) []byte {
	// Only an owner's own chain leads on from an owned anchor.
	if vouched := role.NewestRootOf(repo.Listing.Target); vouched != "" && !repo.Owned && offer.Bundle != nil {
		for _, raw := range slices.Backward(offer.Bundle.Roots) {
			// The hash stops a mirror from starting the package with keys of its own. The rest stops a thief of the
			// bin's key from planting a root under the anchor of a claim or a revocation, where it would outlast the theft.
			if digest.Hex(raw) == vouched && trust.MaySkipTo(repo.Anchor, raw, offer.Bundle.Roots) {
				return raw
			}
		}
	}
	return nil
}

// Ceilings on the lengths that a sub-repo may sign.
const (
	maxPackageTarget = record.MaxShardFile
	maxCatalogTarget = record.MaxIndexSize
)

// Shard is step 7. It returns a package's records in a subdir, and the compressed file that holds them.
func (v *View) Shard(ctx context.Context, repo *Repo, subdir string) (records shard.Shard, file []byte, err error) {
	name, _ := repo.Path.PackageName()
	file, err = v.target(ctx, repo, layout.ShardTarget(subdir), func(file []byte) (err error) {
		records, err = DecodeShard(name, subdir, file)
		return err
	})
	if err != nil {
		return shard.Shard{}, nil, err
	}
	return records, file, nil
}

// target returns a file that a sub-repo signs, if it also passes inspect.
func (v *View) target(ctx context.Context, repo *Repo, path string, inspect func([]byte) error) ([]byte, error) {
	target := repo.Targets.Signed.Targets[path]
	if target == nil {
		return nil, repo.blame(fault.NotFound.Errorf("it has no %s", path))
	}
	ceiling := int64(maxPackageTarget)
	if repo.Path == layout.Catalog {
		ceiling = maxCatalogTarget
	}
	// Stops a package's keys from filling the client's memory, or leading it out of the channel.
	sum, err := role.SHA256Of(target)
	if err != nil || target.Length < 0 || target.Length > ceiling || !fs.ValidPath(path) {
		return nil, repo.blame(fault.Verification.Errorf("%s refused: it needs a SHA-256, and a length of at most %d bytes", path, ceiling))
	}
	hashed := delivery.Target(path, sum, target.Length)
	// Stops an altered file, and an older one or another package's in its place.
	file, err := v.hashed(ctx, hashed, func(file []byte) error { return trust.CheckTarget(hashed.Path, target, file) }, inspect)
	return file, repo.blame(err)
}

// hashed returns only bytes that have passed verify and then inspect.
func (v *View) hashed(ctx context.Context, file delivery.Hashed, verify, inspect func([]byte) error) (accepted []byte, err error) {
	err = v.supplier.Hashed(ctx, file, func(body []byte) (final bool, err error) {
		if err := verify(body); err != nil {
			return false, err
		}
		if err = inspect(body); err == nil {
			accepted = body
		}
		return true, err // any other copy would have the same bytes
	})
	if err != nil || accepted == nil {
		return nil, cmp.Or(err, errNothingAccepted)
	}
	return accepted, nil
}

// DecodeShard decodes a package's shard or source file.
func DecodeShard(name, subdir string, file []byte) (shard.Shard, error) {
	records, err := decodeInTurn(file)
	if err != nil {
		return shard.Shard{}, fault.Verification.Errorf("its %s shard is refused: %w", subdir, err)
	}
	for _, record := range records.Records {
		// Stops one package's keys from adding a version of another package.
		if record.Name() != name {
			return shard.Shard{}, fault.Verification.Errorf("its %s shard is refused: %s is a record of %q", subdir, record.FileName(), record.Name())
		}
	}
	return records, nil
}

// Depends is step 8: the names for which the caller repeats from step 4. They are
// signed, unlike hints, which stops a mirror from adding to a closure or cutting it short.
func (r *Repo) Depends(subdir string) ([]string, error) {
	target := r.Targets.Signed.Targets[layout.ShardTarget(subdir)]
	if target == nil {
		return nil, nil
	}
	custom, err := role.CustomOf[role.ShardCustom](target)
	if err != nil {
		return nil, fault.Verification.Errorf("%s refused: %w", layout.ShardTarget(subdir), err)
	}
	return slices.DeleteFunc(custom.Depends, func(name string) bool { return layout.CheckName(name) != nil }), nil
}

// Joined is step 9 for the shards of one channel that a solver will see together. It
// has the package of each stray: a file that is not named after its package.
type Joined map[string]string

// Add refuses a stray of name's that is like another package's file, which stops it
// from replacing that package's record or archive. lists tells of the other shards.
// With an error, it returns the package to blame.
func (j Joined) Add(name, stray string, lists func(name, file string) (bool, error)) (blamed string, err error) {
	holder, err := j.holder(name, stray, lists)
	if err != nil || holder == name {
		j[layout.Stem(stray)] = name
		return name, err
	}
	if j[layout.Stem(stray)] == holder {
		name, holder = holder, name // both are strays, and the first is named first
	}
	return name, fault.Verification.Errorf("package %s: it and %s both list a file like %s", name, holder, stray)
}

// OwnRemovals drops the withdrawn file names that may be another package's, whether
// that is among the shards or not. It stops one package from hiding another's files.
func (j Joined) OwnRemovals(name string, removed []string) []string {
	mayList := func(string, string) (bool, error) { return true, nil }
	return slices.DeleteFunc(removed, func(file string) bool {
		holder, _ := j.holder(name, file, mayList)
		return holder != name
	})
}

// holder does not count name's own strays. That stops it from claiming a stem with a
// harmless stray, and then listing another package's file under it.
func (j Joined) holder(name, file string, lists func(name, file string) (bool, error)) (string, error) {
	listings := layout.Listings{Lists: lists}
	if lister := j[layout.Stem(file)]; lister != name {
		listings.Stray = func(string) string { return lister }
	}
	return listings.Holder(name, file)
}

// checkArchive ends the chain. It stops an archive that is not the one that its verified record describes.
func checkArchive(w io.Writer, body io.Reader, record shard.Record) error {
	hash := sha256.New()
	n, err := io.Copy(io.MultiWriter(hash, w), body)
	if err != nil {
		return err
	}
	if size, ok := record.Size(); ok && n != size {
		return fault.Verification.Errorf("it has %d bytes where its record has %d", n, size)
	}
	if want, _ := record.SHA256(); [32]byte(hash.Sum(nil)) != want {
		return fault.Verification.Errorf("its sha256 is %x where its record has %x", hash.Sum(nil), want)
	}
	return nil
}
