package publisher

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/keyholder/ceremony"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
)

// RenewOptions are the choices of [Repo.Renew].
type RenewOptions struct {
	// All signs every online timestamp, snapshot, targets role and bin, due or not.
	All bool
}

// Renewal counts the roles that were signed again.
type Renewal struct {
	Roots      int `json:"roots"`
	Targets    int `json:"targets"`
	Bins       int `json:"bins"`
	Snapshots  int `json:"snapshots"`
	Timestamps int `json:"timestamps"`
}

// Renew signs again the online roles that are past half of their lifetime, and
// finishes interrupted releases. Call it well within half of the timestamps' lifetime.
// A role that this host cannot sign is a warning, or once it has expired an
// ErrExpired; the others are renewed and counted all the same.
func (r *Repo) Renew(ctx context.Context, options RenewOptions) (Renewal, error) {
	renewal, err := upkeep.Renew(ctx, r.p, options.All)
	return Renewal(renewal), err
}

// Role is a role whose keys can be replaced.
type Role string

// Root and Targets have offline keys. The others each have one online secret, from
// which the keys of every repo are derived.
const (
	Root      Role = "root"
	Targets   Role = "targets"
	Registrar Role = "registrar"
	Content   Role = "content"
	Freshness Role = "freshness"
)

// RotateOptions are the choices of [Repo.Rotate].
type RotateOptions struct {
	// Revoke says that the old keys are stolen or lost. Clients stop trusting them
	// when they next refresh (but see RevokedAnchors in [Rotation]), and whatever is in
	// the tree ahead of the ledger is overwritten.
	Revoke bool
	// OfflineKeys is the folder of the root and targets keys. It also takes new ones,
	// and a note of what they have signed. The default is keys/offline in the repo.
	OfflineKeys string
	// Passphrase opens the offline keys, and encrypts new ones. Without it,
	// those are stored unencrypted only if an old one was.
	Passphrase []byte
}

// Rotation says what [Repo.Rotate] did.
type Rotation struct {
	// NewFiles hold the new keys and secrets. Back them up, even after an error.
	NewFiles []string
	// OwnersMustSign are the packages whose owners must sign a new root, for a new freshness key.
	OwnersMustSign []string
	// RevokedAnchors are the owned packages for which a revoked freshness key
	// counts until they are claimed again.
	RevokedAnchors []string
}

// Rotate replaces the keys of roles with new ones, which clients follow by themselves.
// Root, Targets and Freshness need the root keys, and Targets and Registrar the
// targets keys. Unless enough of those are at hand, nothing changes. Nor does it,
// with ErrVerification, if the ledger is behind what those keys have signed.
func (r *Repo) Rotate(ctx context.Context, roles []Role, options RotateOptions) (Rotation, error) {
	request := rekey.Request{Revoke: options.Revoke, Memory: &ceremony.Memory{Warn: func(text string) { r.p.Warnf("%s", text) }}}
	for _, role := range slices.Compact(slices.Sorted(slices.Values(roles))) {
		request.Rotate = append(request.Rotate, string(role))
	}
	passphrase := func(optional bool) ([]byte, error) {
		if len(options.Passphrase) == 0 && !optional {
			return nil, fault.Input.Errorf("the offline keys need a passphrase")
		}
		return options.Passphrase, nil
	}
	outcome, err := rekey.Change(ctx, r.p, request, &keyring.Offline{
		Dir:        cmp.Or(options.OfflineKeys, r.p.Config.OfflineKeys()),
		Passphrase: func(string) ([]byte, error) { return passphrase(false) }, NewPassphrase: passphrase,
	})
	return Rotation{outcome.NewFiles, outcome.OwnersMustSign, outcome.RevokedAnchors}, err
}

// Status is the state of a channel, by its ledger.
type Status struct {
	ChannelID         string
	Packages, Records int
	Subdirs           []string
	// Expires is when the first of its roles does.
	Expires time.Time
	// Advice says, for people to read, what is unfinished or should be done.
	Advice []string
	// Err is nil for a healthy channel. It is ErrExpired if a role has expired,
	// and ErrTreeAhead if the tree holds signed work that the ledger lacks.
	Err error
}

// Status needs no key, waits for no other call and changes nothing.
func (r *Repo) Status(ctx context.Context) (Status, error) {
	full, err := upkeep.ReadStatus(ctx, r.p, 0)
	if err != nil {
		return Status{}, err
	}
	first := slices.MinFunc(full.Expiries, func(a, b upkeep.Expiry) int { return a.Expires.Compare(b.Expires) })
	return Status{full.ChannelID, full.Packages, full.Records, full.Subdirs, first.Expires, full.Advice, full.Err()}, nil
}
