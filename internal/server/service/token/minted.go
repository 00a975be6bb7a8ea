package token

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"strings"
	"time"

	"github.com/tufshard/tufshard/internal/state/ledger"
)

const (
	// No stored token has a second dash.
	mintedPrefix = prefix + "job-"
	// Lifetime is how long a minted token can begin requests.
	Lifetime = 15 * time.Minute
	// UploadGrace is how long after that an upload may end.
	UploadGrace = 2 * time.Hour
	// remembered is how long the ledger keeps a token after its ID token has expired.
	// That outlasts the token, its last upload, and any difference between hosts' clocks.
	remembered = 24 * time.Hour
)

// IsMinted tells a job's token from a stored one.
func IsMinted(text string) bool { return strings.HasPrefix(text, mintedPrefix) }

// Exchange is a verified ID token, and what its job may have.
type Exchange struct {
	// ID and Expires are the ID token's.
	ID      string
	Expires time.Time
	Job     string
	// Shares are in the same order on every host, so that the first decides a race.
	Shares []Share
}

// Share is one channel's part in an exchange: the IDs of its rules that the job fits.
type Share struct {
	Ledger *ledger.Ledger
	Rules  []string
}

// Mint returns one token for all the shares, or ledger.ErrExchanged.
//
// A GitLab job cannot get a second ID token. So if held is what this one was exchanged
// for, that gets a new lifetime and is returned. Either alone gains a thief nothing.
func Mint(ctx context.Context, e Exchange, held string) (string, error) {
	now, extended := time.Now(), false
	m := ledger.Minted{ID: e.ID, Hash: hashOf(held), Job: e.Job, Expires: now.Add(Lifetime)}
	for _, share := range e.Shares {
		found, err := share.Ledger.ExtendMinted(ctx, m)
		if err != nil {
			return "", err
		}
		extended = extended || found
	}
	if extended {
		return held, nil
	}
	text := mintedPrefix + rand.Text() + rand.Text()
	m.Hash = hashOf(text)
	for _, share := range e.Shares {
		m.Rules = share.Rules
		if err := share.Ledger.AddMinted(ctx, m, now, e.Expires.Add(remembered)); err != nil {
			return "", err
		}
	}
	return text, nil
}

// checkMinted joins the scopes of those of the token's rules that are not revoked.
func checkMinted(ctx context.Context, l *ledger.Ledger, text string) (Grant, error) {
	m, err := l.MintedToken(ctx, hashOf(text))
	if err != nil && !errors.Is(err, ledger.ErrNoToken) {
		return Grant{}, err
	}
	grant := Grant{Job: m.Job, Expires: m.Expires}
	var names []string
	for _, id := range m.Rules {
		rule, err := l.LiveToken(ctx, id)
		if errors.Is(err, ledger.ErrNoToken) {
			continue
		} else if err != nil {
			return Grant{}, err
		}
		grant.ID, grant.Scopes, names = cmp.Or(grant.ID, id), append(grant.Scopes, rule.Scopes...), append(names, rule.Name)
	}
	if len(names) == 0 {
		return Grant{}, ErrInvalid
	}
	grant.Name = strings.Join(names, "+")
	return grant, nil
}
