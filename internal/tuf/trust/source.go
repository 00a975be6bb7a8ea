package trust

import (
	"cmp"
	"context"
	"errors"
	"strconv"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/role"
)

// Source offers copies of a file to accept until one passes, and then returns
// nil. Otherwise its error wraps accept's. Nothing that it offers is trusted.
type Source func(ctx context.Context, file File, accept func([]byte) error) error

// get succeeds only if accept has taken some copy, whatever the source says.
func (s Source) get(ctx context.Context, file File, accept func([]byte) error) error {
	verdict := errNothingOffered
	err := s(ctx, file, func(raw []byte) error {
		err := accept(raw)
		if verdict != nil {
			verdict = err
		}
		return err
	})
	return cmp.Or(err, verdict)
}

var errNothingOffered = errors.New("no file was offered")

// ErrEndOfChain is how a Source says that a chain has no such root.
var ErrEndOfChain = errors.New("the chain of roots ends here")

// File is a role's file that the workflow needs.
type File struct {
	Role string
	// Version is 0 where the file's name has none.
	Version int64
	Limit   int64
}

// Name is the file's name in its repo's folder.
func (f File) Name() string {
	if f.Version == 0 {
		return f.Role + ".json"
	}
	return strconv.FormatInt(f.Version, 10) + "." + f.Role + ".json"
}

// LooseOnly reads as a stock TUF client does: the first root that is missing ends the chain.
func LooseOnly(loose Source, missing func(error) bool) Source {
	return func(ctx context.Context, file File, accept func([]byte) error) error {
		err := loose(ctx, file, accept)
		if file.Role == metadata.ROOT && missing(err) {
			return ErrEndOfChain
		}
		return err
	}
}

// BundleFirst reads as a tufshard client does. The bundle's last root ends the chain,
// and loose is asked only for the earlier roots that it leaves out.
func BundleFirst(b *bundle.Bundle, loose Source) Source {
	var roots map[int64][]byte
	var last int64
	return func(ctx context.Context, file File, accept func([]byte) error) (err error) {
		if file.Role != metadata.ROOT {
			return acceptWithin(file, bundled(b, file.Role), accept)
		}
		if roots == nil {
			if roots, last, err = BundledRoots(b); err != nil {
				return err
			}
		}
		if raw := roots[file.Version]; raw != nil {
			return accept(raw)
		} else if file.Version > last {
			return ErrEndOfChain
		}
		return loose(ctx, file, accept)
	}
}

// LooseFirst reads as one who checks or repairs a tree does: where a loose file fails,
// it offers the bundle's copy. judge gets each such failure, and gives the outcome. b may be nil.
func LooseFirst(loose Source, b *bundle.Bundle, judge func(file File, failure error, replaced bool) error) Source {
	return func(ctx context.Context, file File, accept func([]byte) error) error {
		failure := loose(ctx, file, accept)
		if failure == nil {
			return nil
		}
		if b != nil && file.Role != metadata.ROOT {
			return judge(file, failure, accept(bundled(b, file.Role)) == nil)
		}
		for i := 0; b != nil && i < len(b.Roots); i++ {
			// A look at the version spares the check of a signature.
			if root, err := Decode[role.Root](file.Role, b.Roots[i]); err == nil && root.Version == file.Version && accept(root.Raw) == nil {
				return judge(file, failure, true)
			}
		}
		return judge(file, failure, false)
	}
}

// AtHand offers these files, by role, and no newer root.
func AtHand(files map[string][]byte) Source {
	return func(_ context.Context, file File, accept func([]byte) error) error {
		if file.Role == metadata.ROOT {
			return ErrEndOfChain
		}
		return accept(files[file.Role])
	}
}

// RolesIn is AtHand for a bundle's timestamp, snapshot and targets.
func RolesIn(b *bundle.Bundle) Source {
	return AtHand(map[string][]byte{metadata.TIMESTAMP: b.Timestamp, metadata.SNAPSHOT: b.Snapshot, metadata.TARGETS: b.Targets})
}

// BundledRoots returns a bundle's roots by the versions that they claim, and the last of those.
func BundledRoots(b *bundle.Bundle) (roots map[int64][]byte, last int64, _ error) {
	roots = make(map[int64][]byte, len(b.Roots))
	for _, raw := range b.Roots {
		err := acceptWithin(File{Role: metadata.ROOT, Limit: MaxRootSize}, raw, func(raw []byte) error {
			root, err := Decode[role.Root](metadata.ROOT, raw)
			if err != nil {
				return err
			}
			if root.Version <= last {
				return refuse("bundle", "its roots are not in rising order")
			}
			roots[root.Version], last = raw, root.Version
			return nil
		})
		if err != nil {
			return nil, 0, err
		}
	}
	return roots, last, nil
}

func bundled(b *bundle.Bundle, name string) []byte {
	switch name {
	case metadata.TIMESTAMP:
		return b.Timestamp
	case metadata.SNAPSHOT:
		return b.Snapshot
	case metadata.TARGETS:
		return b.Targets
	}
	return nil
}

func acceptWithin(file File, raw []byte, accept func([]byte) error) error {
	if int64(len(raw)) > file.Limit {
		return refuse(file.Role, "it is longer than the %d bytes allowed", file.Limit)
	}
	return accept(raw)
}
