package trust

import (
	"context"
	"crypto/sha256"
	"errors"
	"strings"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/tuf/role"
)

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
