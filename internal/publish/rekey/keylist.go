package rekey

import (
	"context"
	"maps"
	"slices"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
)

// KeyState says whether a key or secret is still needed.
type KeyState string

// The states of a key.
const (
	KeyCurrent KeyState = "current"
	// KeyFormer is a replaced secret that some repos are still signed with.
	KeyFormer KeyState = "still needed"
	// KeyTrusted is a revoked secret that signs nothing, and that anchors still list.
	KeyTrusted KeyState = "still trusted"
	// KeyWaiting is a key or secret that an open ceremony may bring in.
	KeyWaiting KeyState = "waiting"
	// KeyUnused is at hand, and this channel has no use for it.
	KeyUnused KeyState = "unused"
)

// KeyInfo describes a key or a secret without revealing it.
type KeyInfo struct {
	Role  string   `json:"role"`
	ID    string   `json:"id"`
	State KeyState `json:"state"`
	// Scheme and Threshold are given for current offline keys, and Repos for secrets.
	Scheme    string `json:"scheme,omitzero"`
	Threshold int    `json:"threshold,omitzero"`
	Repos     int    `json:"repos,omitzero"`
	// RevokedAnchors are the owned packages whose anchors list this secret's key, though it is revoked.
	RevokedAnchors []string `json:"revoked_anchors,omitzero"`
	// Where is empty if it is not on this host.
	Where string `json:"where"`
}

// ListKeys lists what the channel is signed with, and what else is at hand. It asks for no passphrase.
func ListKeys(ctx context.Context, p *txn.Publisher, ring *keyring.Offline) ([]KeyInfo, error) {
	tx, err := p.Read(ctx)
	if err != nil {
		return nil, err
	}
	list, err := offlineKeys(ctx, tx, ring)
	if err != nil {
		return nil, err
	}
	uses, anchors := map[string]int{}, map[string][]string{}
	roleOfSecret := map[keys.Role]map[string]bool{keys.Registrar: {}, keys.Content: {}, keys.Freshness: {}}
	err = p.Ledger.EachRepo(ctx, func(row *ledger.Repo) error {
		if name, _ := row.Path.PackageName(); tx.Channel.AnchorListsRevoked(row) {
			id := row.FreshnessInAnchor()
			anchors[id], roleOfSecret[keys.Freshness][id] = append(anchors[id], name), true
		}
		for _, role := range keyring.Roles {
			if id := *row.Secrets.Of(role); id != "" && (role != keys.Content || row.Path != layout.Top) {
				uses[id]++
				roleOfSecret[role][id] = true
			}
		}
		return nil
	})
	for _, role := range keyring.Roles {
		list = append(list, secretsOf(ctx, tx, role, slices.Collect(maps.Keys(roleOfSecret[role])), uses, anchors)...)
	}
	return append(list, ledgerSecrets(ctx, p)...), err
}

func offlineKeys(ctx context.Context, tx *txn.Tx, ring *keyring.Offline) (list []KeyInfo, err error) {
	_, root, err := loadWithRoot(ctx, tx, layout.Top)
	if err != nil {
		return nil, err
	}
	files, err := ring.Files()
	where := map[string]string{}
	for _, file := range files {
		where[file.ID] = file.Path
	}
	add := func(role string, quorum subrepo.Quorum) {
		for _, key := range quorum.Keys {
			list = append(list, KeyInfo{Role: role, ID: key.ID(), State: KeyCurrent, Scheme: key.TUF().Scheme, Threshold: quorum.Threshold, Where: where[key.ID()]})
		}
	}
	add(metadata.ROOT, root.Keys.Root)
	add(metadata.TARGETS, root.Keys.Targets)
	spare := KeyUnused
	if len(tx.Channel.Ceremonies) > 0 || tx.Channel.Rotation != nil {
		spare = KeyWaiting
	}
	for _, file := range files {
		if file.ID != "" && root.Signed.Keys[file.ID] == nil {
			list = append(list, KeyInfo{ID: file.ID, State: spare, Where: file.Path})
		}
	}
	return list, err
}

func secretsOf(ctx context.Context, tx *txn.Tx, role keys.Role, used []string, uses map[string]int, anchors map[string][]string) (list []KeyInfo) {
	where, err := tx.Secrets.Where(ctx, role)
	if err != nil {
		tx.Warnf("%v", err)
	}
	current := *tx.Channel.Secrets.Of(role)
	for _, id := range union(append(used, current), slices.Collect(maps.Keys(where))) {
		info := KeyInfo{Role: string(role), ID: id, State: KeyUnused, Repos: uses[id], RevokedAnchors: anchors[id], Where: where[id]}
		switch {
		case id == current:
			info.State = KeyCurrent
		case uses[id] > 0:
			info.State = KeyFormer
		case len(anchors[id]) > 0:
			info.State = KeyTrusted
		case slices.ContainsFunc(tx.Channel.Ceremonies, func(c ledger.Ceremony) bool { return *c.Secrets.Of(role) == id }):
			info.State = KeyWaiting
		}
		list = append(list, info)
	}
	return list
}
