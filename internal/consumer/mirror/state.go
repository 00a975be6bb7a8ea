package mirror

import (
	"context"
	"encoding/json/v2"
	"strings"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

const (
	statePath    = layout.TUFDir + "/mirror.json"
	stateVersion = 1
	maxStateSize = 256 << 20
)

// state is the one file that a copy has and its channel lacks. It is unsigned,
// and decides nothing about what is current.
type state struct {
	Version int    `json:"version"`
	Channel string `json:"channel"`
	// Lifetime is the most seconds that one of upstream's timestamps was seen to have left.
	Lifetime int64 `json:"timestamp_lifetime"`
	// Archives says that a run has copied archives.
	Archives bool `json:"archives"`
	// Notices says that a run has written notices.json.
	Notices bool `json:"notices,omitzero"`
	// Superseded holds the Unix time at which each file was first found unneeded.
	Superseded map[string]int64 `json:"superseded"`
}

// identify reads the state, and refuses a destination that holds some other channel.
func (d *destination) identify(ctx context.Context, id string) error {
	file, err := d.read(ctx, statePath, maxStateSize)
	if err != nil {
		return err
	}
	_ = json.Unmarshal(file, &d.state) // a damaged one only delays deletions
	if d.state.Version > stateVersion {
		return fault.Input.Errorf("the destination's %s has version %d, and this tufshard reads %d; upgrade it", statePath, d.state.Version, stateVersion)
	}
	ids, err := d.rootIDs(ctx)
	if err != nil {
		return err
	}
	if d.state.Channel != "" {
		ids = append(ids, d.state.Channel)
	}
	for _, other := range ids {
		if other != id {
			return fault.Input.Errorf("the destination holds the channel %.40q, not %s; give each channel a place of its own", other, id)
		}
	}
	for path := range d.files {
		if len(ids) == 0 && path != statePath && isChannelFile(path) {
			return fault.Input.Errorf("the destination holds %s, but no copy of this channel; choose an empty one", path)
		}
	}
	return nil
}

// rootIDs returns the channels that the copy's top-level roots name.
func (d *destination) rootIDs(ctx context.Context) (ids []string, _ error) {
	for path := range d.files {
		if role, _, _ := layout.Versioned(path); role != metadata.ROOT || !strings.HasPrefix(path, layout.Top.Dir()+"/") {
			continue
		}
		file, err := d.read(ctx, path, trust.MaxRootSize)
		if err != nil {
			return nil, err
		}
		// A root that does not sign itself is damage, not another channel.
		if root, err := role.Decode[role.Root](file); err == nil && trust.Signs(root, root) == nil {
			id, _, _ := strings.Cut(root.Repo, "/")
			ids = append(ids, id)
		}
	}
	return ids, nil
}

func isChannelFile(path string) bool {
	dir, rest, _ := strings.Cut(path, "/")
	return dir == layout.TUFDir || layout.CheckSubdir(dir) == nil &&
		(layout.IsArchive(rest) || strings.HasPrefix(rest, "repodata") || layout.ContentAddressed(rest))
}

// claimDestination marks the destination as this channel's, and decides what is past half-life.
// A role does not say when it was signed. But upstream renews at half-life, so a
// timestamp's lifetime is between once and twice what a current one has left.
func (r *run) claimDestination(ctx context.Context) error {
	left := max(r.view.Top.Timestamp.Expires.Sub(r.view.Now), r.catalog.Repo.Timestamp.Expires.Sub(r.view.Now))
	s := &r.dest.state
	seconds := int64(left / time.Second)
	s.Lifetime = max(seconds, min(s.Lifetime, 2*seconds))
	r.dueWithin = time.Duration(s.Lifetime) * time.Second / 2
	if s.Archives && !r.Archives {
		r.view.Notify("the copy has archives, but gets no new ones without --archives")
	}
	s.Version, s.Channel, s.Archives = stateVersion, r.channel.ID(), s.Archives || r.Archives
	if err := r.claimNotices(ctx); err != nil {
		return err
	}
	return r.saveState(ctx)
}

func (r *run) saveState(ctx context.Context) error {
	data, err := json.Marshal(r.dest.state, json.Deterministic(true))
	if err != nil {
		return err
	}
	stored, err := r.dest.read(ctx, statePath, maxStateSize)
	if err != nil || string(stored) == string(data) {
		return err
	}
	return r.Dest.Write(ctx, [][]store.File{{{Path: statePath, Data: data, Replace: true}}}, func(ctx context.Context) error {
		// A run for another channel may have found the destination empty as well.
		stored, err := r.dest.read(ctx, statePath, maxStateSize)
		var other state
		if json.Unmarshal(stored, &other) == nil && other.Channel != "" && other.Channel != r.channel.ID() {
			return errOvertaken
		}
		return err
	})
}
