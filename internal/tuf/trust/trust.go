// Package trust is TUF's client workflow on one repo, for any delegations.
//
// Begin at Refresh, then read roots.go and search.go. Beside each check
// stands the attack that it stops. All reading goes through a Source, and all that
// must be remembered goes to Config.Remember, so the package does no I/O of its own.
//
// It stands in for go-tuf's workflow, with which a cold fetch takes 1.9 times as long,
// since that parses and encodes each role several times. A differential test holds
// it to go-tuf's updater.
package trust

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/tuf/role"
)

// Limits on what a repo can make a client do, which stop endless data and endless chains.
const (
	MaxRootSize      = 512 << 10
	MaxTimestampSize = 64 << 10
	// MaxRoleSize limits a snapshot or a targets role.
	MaxRoleSize = 8 << 20
	// MaxNewRoots limits the roots that one refresh follows.
	MaxNewRoots = 1024
	// maxDelegations limits the roles that one search visits.
	maxDelegations = 32
)

// Config is what a refresh starts from.
type Config struct {
	// Name is what every role must call its repo. Plain TUF repos have none.
	Name string
	// Root is the repo's first trusted root. Later, if set, is a later one that is trusted as much.
	Root, Later []byte
	// State is what was trusted before any file was requested. It is only read.
	State State
	// Remember, if set, is told of each role as it becomes trusted. Searches
	// call it concurrently.
	Remember func(role string, seen Seen)
	// Kept, if set, returns a local copy of a file that was accepted before, or nil.
	Kept func(role string, sum [32]byte) []byte
	// Now is the time at which nothing may have expired.
	Now time.Time
	// RefuseOlderTargets refuses a targets role below its highest version seen,
	// even after new snapshot keys have made TUF forget.
	RefuseOlderTargets bool
}

// Repo is a repo's verified roles at one moment. It is safe for concurrent use.
type Repo struct {
	Root      *role.Role[role.Root]
	Timestamp *role.Role[role.Timestamp]
	Snapshot  *role.Role[role.Snapshot]
	Targets   *role.Role[role.Targets]

	config    Config
	delegated flights[delegation, *role.Role[role.Targets]]
}

// Refresh verifies the four top-level roles.
func Refresh(ctx context.Context, source Source, config Config) (*Repo, error) {
	r := &Repo{config: config}
	for _, step := range []func(context.Context, Source) error{r.updateRoot, r.updateTimestamp, r.updateSnapshot, r.updateTargets} {
		if err := step(ctx, source); err != nil {
			return nil, err
		}
	}
	return r, nil
}

// Expires is when the first of the four top-level roles expires.
func (r *Repo) Expires() time.Time {
	return slices.MinFunc([]time.Time{r.Root.Expires, r.Timestamp.Expires, r.Snapshot.Expires, r.Targets.Expires}, time.Time.Compare)
}

// check is one role's place in the chain.
type check struct {
	role      string
	authority role.Authority
	keys      Keys
	era       [2]int64
	// before is what was seen of the role under keys that were not revoked since, if known.
	before Seen
	known  bool
	// name is what the role must call its repo.
	name string
}

func (r *Repo) checkFor(role string, authority role.Authority, delegatorVersion int64) check {
	c := check{role: role, name: r.config.Name, authority: authority, keys: keysOf(authority), era: [2]int64{r.Root.Version, delegatorVersion}}
	c.before, c.known = r.config.State.unrevoked(role, c.keys)
	return c
}

func (r *Repo) topLevel(name string) check {
	return r.checkFor(name, role.AuthorityOf(r.Root.Signed, name), 0)
}

// open decodes a role and checks its signatures, which stops a forgery by anyone with less
// than a threshold of its keys. The same bytes under the same keys need no second check.
func open[T metadata.Roles](c check, raw []byte) (*role.Role[T], Seen, error) {
	role, err := Decode[T](c.role, raw)
	if err != nil {
		return nil, Seen{}, err
	}
	seen := Seen{Version: role.Version, Sum: sha256.Sum256(raw), Keys: c.keys, Era: c.era}
	if !c.known || c.before.Sum != seen.Sum || c.before.Keys != c.keys {
		if err := role.Verify(c.authority); err != nil {
			return nil, Seen{}, refuse(c.role, "%w", cmp.Or(OtherChannel(role.Repo, c.name), err))
		}
	}
	return role, seen, checkName(c.role, role.Header, c.name)
}

// checkName stops a role of one repo or bin from passing for that of another with the same keys.
func checkName(role string, header role.Header, name string) error {
	if header.Repo != name {
		return refuse(role, "it belongs to %.150q, not to %q", header.Repo, name)
	}
	return nil
}

// OtherChannel explains a refusal if a role names another channel's top-level repo than the expected one.
func OtherChannel(named, expected string) error {
	const top = "/" + string(layout.Top)
	if named == expected || !strings.HasSuffix(named, top) || !strings.HasSuffix(expected, top) {
		return nil
	}
	return fmt.Errorf("it belongs to %.150q, and the given root belongs to another channel, %q; check that the root and the URL go together", named, expected)
}

// checkExpiry stops a freeze: a mirror that goes on showing old metadata.
func (r *Repo) checkExpiry(role string, header role.Header) error {
	if !r.config.Now.After(header.Expires) {
		return nil
	}
	return fault.Expired.Errorf("%s version %d expired at %s, and the local clock says %s; "+
		"if the clock is right, the channel needs renewing or this mirror is behind", role, header.Version,
		header.Expires.UTC().Format(time.RFC3339), r.config.Now.UTC().Format(time.RFC3339))
}

func (r *Repo) remember(role string, seen Seen) {
	if r.config.Remember != nil {
		r.config.Remember(role, seen)
	}
}

func refuse(role, format string, args ...any) error {
	return fault.Verification.Errorf("%s refused: %w", role, fmt.Errorf(format, args...))
}

// ErrRollback is in the refusal of a role that is well signed, but older than the trusted one.
var ErrRollback = errors.New("a rollback")

func rolledBack(role string, version, trusted int64) error {
	return refuse(role, "version %d is %w from the trusted version %d", version, ErrRollback, trusted)
}

const snapshotFile = "snapshot.json"

var errSecondContent = errors.New("differs from the trusted file of that version")

func (r *Repo) updateTimestamp(ctx context.Context, source Source) error {
	c := r.topLevel(metadata.TIMESTAMP)
	accept := func(raw []byte) error {
		timestamp, seen, err := open[role.Timestamp](c, raw)
		if err != nil {
			return err
		}
		// Stops a rollback.
		if c.known && seen.Version < c.before.Version {
			return rolledBack(c.role, seen.Version, c.before.Version)
		}
		// Stops a fork: two histories under one version. Other white space is no fork.
		seen.Digest = timestamp.Digest()
		if c.known && seen.Version == c.before.Version && seen.Sum != c.before.Sum && seen.Digest != c.before.Digest {
			return refuse(c.role, "version %d %w", seen.Version, errSecondContent)
		}
		snapshot := timestamp.Signed.Meta[snapshotFile]
		if snapshot == nil {
			return refuse(c.role, "it names no snapshot")
		}
		if err := r.advance(c, seen, timestamp.Header, map[string]*metadata.MetaFiles{snapshotFile: snapshot}); err != nil {
			return err
		}
		r.Timestamp = timestamp
		return nil
	}
	err := source.get(ctx, File{Role: c.role, Limit: MaxTimestampSize}, accept)
	if errors.Is(err, errSecondContent) {
		// TUF stays with the first file that it saw of a version.
		if first := r.kept(c); first != nil {
			return accept(first)
		}
	}
	return err
}

func (r *Repo) updateSnapshot(ctx context.Context, source Source) (err error) {
	c := r.topLevel(metadata.SNAPSHOT)
	r.Snapshot, err = load(ctx, r, source, c, r.Timestamp.Signed.Meta[snapshotFile], func(snapshot *role.Role[role.Snapshot], seen Seen) error {
		return r.advance(c, seen, snapshot.Header, snapshot.Signed.Meta)
	})
	return err
}

// advance trusts a timestamp or a snapshot if no file that it lists has gone back or
// gone away. That stops a rollback by a thief of these keys, under a new version of theirs.
func (r *Repo) advance(c check, seen Seen, header role.Header, lists map[string]*metadata.MetaFiles) error {
	if seen.Lists = c.before.Lists; seen.Sum != c.before.Sum {
		seen.Lists = make(map[string]int64, len(lists))
		for file, entry := range lists {
			if entry != nil {
				seen.Lists[file] = entry.Version
			}
		}
		for file, trusted := range c.before.Lists {
			if version, ok := seen.Lists[file]; !ok {
				return refuse(c.role, "it no longer lists %s", file)
			} else if version < trusted {
				return rolledBack(strings.TrimSuffix(file, ".json"), version, trusted)
			}
		}
	}
	if err := r.checkExpiry(c.role, header); err != nil {
		return err
	}
	r.remember(c.role, seen)
	return nil
}

func (r *Repo) updateTargets(ctx context.Context, source Source) (err error) {
	r.Targets, err = r.loadTargets(ctx, source, r.topLevel(metadata.TARGETS))
	return err
}

func (r *Repo) loadTargets(ctx context.Context, source Source, c check) (*role.Role[role.Targets], error) {
	listed := r.Snapshot.Signed.Meta[c.role+".json"]
	if listed == nil {
		return nil, refuse(metadata.SNAPSHOT, "it does not list %s", c.role)
	}
	// Stops a rollback that waits for new snapshot keys, which make TUF forget its list.
	if r.config.RefuseOlderTargets && c.known && listed.Version < c.before.Version {
		return nil, rolledBack(c.role, listed.Version, c.before.Version)
	}
	return load(ctx, r, source, c, listed, func(targets *role.Role[role.Targets], seen Seen) error {
		if err := r.checkExpiry(c.role, targets.Header); err != nil {
			return err
		}
		r.remember(c.role, seen)
		return nil
	})
}

// load returns the role that its parent lists, from a kept copy if possible.
func load[T metadata.Roles](ctx context.Context, r *Repo, source Source, c check, listed *metadata.MetaFiles,
	finish func(*role.Role[T], Seen) error) (accepted *role.Role[T], err error) {
	accept := func(raw []byte) error {
		// This and the version below stop mix-and-match: roles that were never current together.
		if err := listed.VerifyLengthHashes(raw); err != nil {
			return refuse(c.role, "it is not the file that was signed as version %d: %w", listed.Version, err)
		}
		role, seen, err := open[T](c, raw)
		if err != nil {
			return err
		}
		if role.Version != listed.Version {
			return refuse(c.role, "it is version %d where version %d was signed", role.Version, listed.Version)
		}
		if err := finish(role, seen); err != nil {
			return err
		}
		accepted = role
		return nil
	}
	var keptErr error
	if c.known && c.before.Version == listed.Version {
		if raw := r.kept(c); raw != nil {
			if keptErr = accept(raw); keptErr == nil {
				return accepted, nil
			}
		}
	}
	// Stops endless data, even where its length is signed.
	if listed.Version < 1 || listed.Length < 0 || listed.Length > MaxRoleSize {
		return nil, refuse(c.role, "version %d and length %d are outside the limits", listed.Version, listed.Length)
	}
	file := File{Role: c.role, Limit: listed.Length}
	if file.Limit == 0 {
		file.Limit = MaxRoleSize
	}
	if r.Root.Signed.ConsistentSnapshot {
		file.Version = listed.Version
	}
	if err := source.get(ctx, file, accept); err != nil {
		if errors.Is(keptErr, fault.Expired) && errors.Is(err, fault.Unavailable) {
			err = errors.Join(keptErr, err)
		}
		return nil, err
	}
	return accepted, nil
}

// kept returns the local copy of the trusted file, if it is undamaged.
func (r *Repo) kept(c check) []byte {
	if r.config.Kept != nil {
		if raw := r.config.Kept(c.role, c.before.Sum); raw != nil && sha256.Sum256(raw) == c.before.Sum {
			return raw
		}
	}
	return nil
}
