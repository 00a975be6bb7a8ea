package upkeep

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/bits"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/subrepo"
)

// Status is the state of a channel, by its ledger.
type Status struct {
	ChannelID string `json:"channel_id"`
	// Fingerprint is that of the newest root.
	Fingerprint string    `json:"fingerprint"`
	Now         time.Time `json:"now"`
	Packages    int       `json:"packages"`
	Records     int       `json:"records"`
	Subdirs     []string  `json:"subdirs"`
	Bins        int       `json:"bins"`
	Owned       []string  `json:"owned"`
	// Expiries has an entry for each kind of role that the channel has.
	Expiries []Expiry `json:"expiries"`
	Pending  Pending  `json:"pending"`
	// OwnersMustSign are the owned packages that still list a former freshness key.
	OwnersMustSign []string `json:"owners_must_sign"`
	// RevokedAnchors are the owned packages whose anchors list a revoked freshness key.
	RevokedAnchors []string `json:"revoked_anchors"`
	// OfflineKeysHere are the files of current root and targets keys in the repo folder.
	OfflineKeysHere []string `json:"offline_keys_here"`
	// TreeAhead says how the store has signed work that the ledger lacks, if it has.
	TreeAhead string `json:"tree_ahead"`
	// Advice says what to do about all of this.
	Advice []string `json:"advice"`

	treeAhead error
}

// Expiry is the first of a kind of role to expire.
type Expiry struct {
	Kind string `json:"kind"`
	// Of is its repo or bin.
	Of      string    `json:"of"`
	Expires time.Time `json:"expires"`
	Count   int       `json:"count"`
	// Expiring counts those that expire within the time asked about, or have expired.
	Expiring int `json:"expiring"`
	// TooLate counts those that last far longer than their lifetime.
	TooLate int    `json:"too_late"`
	RenewBy string `json:"renew_by"`
}

// Pending is the work that has been begun and not ended.
type Pending struct {
	// Writes counts the files that the store is owed.
	Writes int `json:"writes"`
	// Tasks counts items by kind.
	Tasks    map[ledger.TaskKind]int `json:"tasks"`
	Rotation *PendingRotation        `json:"rotation"`
	// Ceremonies are the IDs of those that wait for signatures.
	Ceremonies []string `json:"ceremonies"`
	// Claims are the packages whose claim or transfer was interrupted.
	Claims []string `json:"claims"`
}

// PendingRotation is a change of keys that is running or was interrupted.
type PendingRotation struct {
	Roles     []string `json:"roles"`
	Revoked   []string `json:"revoked"`
	ReposLeft int      `json:"repos_left"`
}

const (
	byRenew    = "tufshard renew"
	byCeremony = "tufshard ceremony start --extend"
	byOwner    = "tufshard owner sign"
)

// expiryKinds is in the order of the chain of trust.
var expiryKinds = []Expiry{
	{Kind: "offline_root", RenewBy: byCeremony}, {Kind: "offline_targets", RenewBy: byCeremony}, {Kind: "bin", RenewBy: byRenew},
	{Kind: "subrepo_root", RenewBy: byRenew}, {Kind: "subrepo_targets", RenewBy: byRenew},
	{Kind: "owner_root", RenewBy: byOwner}, {Kind: "owner_targets", RenewBy: byOwner},
	{Kind: "snapshot", RenewBy: byRenew}, {Kind: "timestamp", RenewBy: byRenew},
}

// Err is what a monitor should hear of: a tree that is ahead, and roles that are expiring.
func (st Status) Err() error {
	errs := []error{st.treeAhead}
	for _, e := range st.Expiries {
		if e.Expiring > 0 {
			verb := map[bool]string{false: "expired", true: "expires"}[e.Expires.After(st.Now)]
			errs = append(errs, fault.Expired.Errorf("the %s of %s %s at %s, the first of %d; the clock says %s; renew with '%s'",
				strings.ReplaceAll(e.Kind, "_", " "), e.Of, verb, e.Expires.Format(time.RFC3339), e.Expiring, st.Now.Format(time.RFC3339), e.RenewBy))
		}
	}
	return errors.Join(errs...)
}

// ReadStatus reads every row of the ledger. It needs no secret, takes no lock and changes nothing.
func ReadStatus(ctx context.Context, p *txn.Publisher, warnWithin time.Duration) (Status, error) {
	channel, err := p.Ledger.Channel(ctx)
	if err != nil {
		return Status{}, err
	}
	tx := p.Begin(txn.Rehearsal, channel)
	t := &tally{Tx: tx, horizon: tx.Now.Add(warnWithin), Status: Status{
		ChannelID: channel.ID, Now: tx.Now.Truncate(time.Second), Subdirs: slices.Sorted(maps.Keys(channel.Subdirs)),
		Bins: channel.BinCount, Expiries: slices.Clone(expiryKinds),
	}}
	for _, part := range []func(context.Context) error{t.countPending, t.countQueued, t.countRepos, t.countBins, t.findOfflineKeys, t.compareWithTree} {
		if err := part(ctx); err != nil {
			return Status{}, err
		}
	}
	t.Expiries = slices.DeleteFunc(t.Expiries, func(e Expiry) bool { return e.Count == 0 })
	t.advise()
	return t.Status, nil
}

type tally struct {
	queued int
	*txn.Tx
	Status
	horizon time.Time
}

func (t *tally) countPending(ctx context.Context) error {
	owed, err := t.Ledger.Pending(ctx, t.Channel.Revision)
	if err != nil {
		return err
	}
	t.Pending = Pending{Writes: len(owed.Writes) + len(slices.Concat(owed.Deletes...)), Tasks: map[ledger.TaskKind]int{}}
	for _, kind := range []ledger.TaskKind{ledger.ApplyPatches, ledger.SignAnchors, ledger.UpdateIndexes, ledger.WriteHints} {
		tasks, err := t.Ledger.Tasks(ctx, kind, txn.AllTasks)
		if err != nil {
			return err
		}
		for _, task := range tasks {
			t.Pending.Tasks[kind] += len(task.Items)
		}
	}
	for _, open := range t.Channel.Ceremonies {
		t.Pending.Ceremonies = append(t.Pending.Ceremonies, open.ID)
	}
	if rotation := t.Channel.Rotation; rotation != nil {
		t.Pending.Rotation = &PendingRotation{Roles: rotation.Roles, Revoked: rotation.Revoked}
	}
	return nil
}

func (t *tally) countRepos(ctx context.Context) error {
	top, err := t.LoadRepo(ctx, layout.Top)
	if err != nil {
		return err
	}
	t.Fingerprint = trust.Fingerprint(top.Root().Data)
	anchors, err := txn.TargetsIn(top.Targets.Data)
	if err != nil {
		return err
	}
	return t.Ledger.EachRepo(ctx, func(row *ledger.Repo) error {
		holder := "subrepo"
		if row.Path == layout.Top {
			holder = "offline"
		} else if row.Owned {
			holder = "owner"
		}
		t.note(holder+"_root", string(row.Path), row.Root().Stamp)
		t.note(holder+"_targets", string(row.Path), row.Targets)
		t.note("snapshot", string(row.Path), row.Snapshot)
		t.note("timestamp", string(row.Path), row.Timestamp)
		if t.Pending.Rotation != nil && t.Channel.NeedsNewRoot(row) {
			t.Pending.Rotation.ReposLeft++
		}
		return t.countPackage(row, anchors)
	})
}

func (t *tally) countPackage(row *ledger.Repo, anchors map[string]subrepo.Target) error {
	name, ok := row.Path.PackageName()
	if !ok {
		return nil
	}
	t.Packages++
	for _, entry := range row.Shards {
		t.Records += entry.Records
	}
	if !row.Owned {
		return nil
	}
	t.Owned = append(t.Owned, name)
	if t.Channel.OwnerMustSign(row) {
		t.OwnersMustSign = append(t.OwnersMustSign, name)
	}
	if t.Channel.AnchorListsRevoked(row) {
		t.RevokedAnchors = append(t.RevokedAnchors, name)
	}
	r, err := t.Unpack(row)
	if err != nil {
		return err
	}
	// An owned package whose newest root is unchained is still on its bridge.
	if !r.IsAnchoredIn(anchors) || row.Root().Unchained {
		t.Pending.Claims = append(t.Pending.Claims, name)
	}
	return nil
}

func (t *tally) countBins(ctx context.Context) error {
	for names := range slices.Chunk(t.Channel.Bins().Names(), 256) {
		bins, err := t.Ledger.Bins(ctx, names)
		if err != nil {
			return err
		}
		for _, bin := range bins {
			t.note("bin", bin.Name, bin.Stamp)
		}
	}
	return nil
}

func (t *tally) note(kind, of string, stamp ledger.Stamp) {
	e := &t.Expiries[slices.IndexFunc(t.Expiries, func(e Expiry) bool { return e.Kind == kind })]
	if e.Count++; e.Count == 1 || stamp.Time().Before(e.Expires) {
		e.Of, e.Expires = of, stamp.Time()
	}
	if !stamp.Time().After(t.horizon) {
		e.Expiring++
	}
	l := t.Config.Lifetimes
	lifetime := map[string]config.Duration{"offline_root": l.Root, "offline_targets": l.Root, "subrepo_root": l.Root, "timestamp": l.Timestamp}[kind]
	if e.RenewBy != byOwner && t.TooLate(stamp.Time(), cmp.Or(lifetime, l.Online)) { // owners choose their own
		e.TooLate++
	}
}

// countQueued is for a ledger in a bucket, whose queue no service works off.
func (t *tally) countQueued(ctx context.Context) (err error) {
	if t.Ledger.InBucket() {
		t.queued, err = t.Ledger.CountChanges(ctx, ledger.Queued)
	}
	return err
}

func (t *tally) findOfflineKeys(ctx context.Context) error {
	top, err := t.LoadRepo(ctx, layout.Top)
	if err != nil {
		return err
	}
	root, err := role.Decode[role.Root](top.Root().Data)
	if err != nil {
		return err
	}
	files, _ := (&keyring.Offline{Dir: t.Config.OfflineKeys()}).Files() // a folder that a monitor cannot read shows none
	for _, file := range files {
		if (file.ID == "" || root.Signed.Keys[file.ID] != nil) && !strings.EqualFold(filepath.Ext(file.Path), ".kms") {
			t.OfflineKeysHere = append(t.OfflineKeysHere, file.Path)
		}
	}
	return nil
}

func (t *tally) compareWithTree(ctx context.Context) error {
	switch err := t.UnlessOvertaken(ctx, t.CheckTree(ctx)); {
	case errors.Is(err, fault.Verification):
		t.TreeAhead, t.treeAhead = err.Error(), err
	case err != nil && !errors.Is(err, ledger.ErrStale):
		t.Advice = append(t.Advice, fmt.Sprintf("The store could not be read: %v.", err))
	}
	return nil
}

func (t *tally) advise() {
	add := func(format string, args ...any) { t.Advice = append(t.Advice, fmt.Sprintf(format, args...)) }
	switch r := t.Pending.Rotation; {
	case r != nil && len(r.Revoked) > 0:
		add("A revocation is not finished. Unless it is running, run 'tufshard key rotate %s --revoke'.", strings.Join(r.Revoked, " "))
	case r != nil && len(r.Roles) > 0:
		add("A rotation is not finished. Unless it is running, run 'tufshard key rotate %s'.", strings.Join(r.Roles, " "))
	case r != nil:
		add("A ceremony is not finished. Unless it is running, run its command again.")
	case t.Pending.Writes+len(t.Pending.Tasks) > 0:
		add("Work is pending. Unless a publisher is running, run 'tufshard renew'.")
	}
	for _, e := range t.Expiries {
		if e.TooLate > 0 {
			add("Warning: of the kind %s, %d expire far later than the configured lifetime allows. Check the clock, then run '%s'.", strings.ReplaceAll(e.Kind, "_", " "), e.TooLate, e.RenewBy)
		}
	}
	if t.queued > 0 {
		add("A job died while it committed a stage; run its 'tufshard stage commit' again.")
	}
	if len(t.Channel.Unrecovered) > 0 {
		add("Warning: %v.", txn.UnrecoveredError(slices.Sorted(maps.Keys(t.Channel.Unrecovered))...))
	}
	if len(t.OfflineKeysHere) > 0 {
		add("Warning: offline keys lie on the publishing host, where a thief gets them with the secrets; move %s to another machine.", t.Config.OfflineKeys())
	}
	for _, name := range t.Pending.Claims {
		add("The claim or transfer of %s is not finished; run its command again.", name)
	}
	for _, name := range t.RevokedAnchors {
		add("%s", rekey.RevokedAnchorAdvice(name, slices.Contains(t.OwnersMustSign, name)))
	}
	for _, name := range t.OwnersMustSign {
		if slices.Contains(t.RevokedAnchors, name) {
			continue
		}
		add("%s still lists a former freshness key; send its owner 'tufshard owner handover %[1]s' for 'tufshard owner sign --handover'.", name)
	}
	if better := binsFor(t.Packages); t.Packages > crowdedBin*t.Bins && better > t.Bins {
		add("Bins hold %d names each, and clients fetch fastest with about %d; run 'tufshard ceremony start --bins %d'.", t.Packages/t.Bins, idealBin, better)
	}
}

// A client downloads a bin for each name, and the snapshot lists every bin.
const (
	idealBin   = 8
	crowdedBin = 4 * idealBin
	maxBins    = 1 << 16
)

// binsFor returns the power of two that comes closest to the ideal.
func binsFor(names int) int {
	return min(max(2, 1<<bits.Len(uint(names*2/3/idealBin))), maxBins)
}
