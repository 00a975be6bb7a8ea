// Package token makes and checks the service's credentials, and says what each may change.
package token

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

// A token is prefix, an ID and a secret, in the characters that conda allows in a URL's /t/TOKEN.
const (
	prefix    = "tufshard-"
	idLength  = 12
	maxLabel  = 64
	maxScopes = 1000
)

// ErrInvalid does not say whether a token is unknown, revoked or mistyped.
var ErrInvalid = errors.New("the token is not valid")

// Scopes are patterns of package names, in which * stands for any text.
type Scopes []string

// Cover reports whether a name matches.
func (s Scopes) Cover(name string) bool {
	return slices.ContainsFunc(s, func(pattern string) bool {
		matched, _ := path.Match(pattern, name) // checkScope lets no other syntax through
		return matched
	})
}

// All reports whether every name matches.
func (s Scopes) All() bool { return slices.Contains(s, "*") }

func onlyHas(text, others string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < '0' || r > '9') && !strings.ContainsRune(others, r)
	})
}

func checkScope(pattern string) error {
	if pattern == "" || len(pattern) > maxLabel+2 || !onlyHas(pattern, "-._*") {
		return fault.Input.Errorf("illegal scope %.80q: it is a package name, in which * may stand for any text; repeat --scope for several", pattern)
	}
	return nil
}

// CheckLabel refuses what cannot name a token or a stage.
func CheckLabel(what, label string) error {
	if label == "" || len(label) > maxLabel || strings.ContainsAny(label[:1], "-.") || !onlyHas(strings.Map(LowerASCII, label), "-._@") {
		return fault.Input.Errorf("illegal %s name %.80q: it has up to %d letters, digits and -._@, and starts with neither - nor a dot", what, label, maxLabel)
	}
	return nil
}

// LowerASCII leaves other letters as they are.
func LowerASCII(r rune) rune {
	if 'A' <= r && r <= 'Z' {
		return r - 'A' + 'a'
	}
	return r
}

// hashOf is quick: the secret is random and long, so a slow hash would add nothing.
func hashOf(text string) []byte {
	hash := sha256.Sum256([]byte(text))
	return hash[:]
}

// Create stores a new token's hash, and returns the token. Without scopes it can only read.
func Create(ctx context.Context, l *ledger.Ledger, name string, scopes Scopes, actor string) (string, error) {
	id := rand.Text()[:idLength]
	text := prefix + id + rand.Text() + rand.Text()
	if err := add(ctx, l, ledger.Token{ID: id, Name: name, Hash: hashOf(text), Scopes: scopes}, actor); err != nil {
		return "", err
	}
	return text, nil
}

// Trust stores a rule: a token without a secret, whose scopes a workflow's jobs get from [Mint].
func Trust(ctx context.Context, l *ledger.Ledger, name string, scopes Scopes, workflow ledger.Workflow, actor string) error {
	return add(ctx, l, ledger.Token{ID: rand.Text()[:idLength], Name: name, Scopes: scopes, Workflow: workflow}, actor)
}

func add(ctx context.Context, l *ledger.Ledger, t ledger.Token, actor string) error {
	if err := CheckLabel("token", t.Name); err != nil {
		return err
	}
	if len(t.Scopes) > maxScopes {
		return fault.Input.Errorf("a token has at most %d scopes", maxScopes)
	}
	for _, scope := range t.Scopes {
		if err := checkScope(scope); err != nil {
			return err
		}
	}
	t.Created = time.Now()
	err := l.AddToken(ctx, t, actor)
	if errors.Is(err, ledger.ErrTokenExists) {
		return fault.Input.Errorf("a token named %s exists; choose another name, or revoke it first", t.Name)
	}
	return err
}

// Revoke ends a token, from the next request on.
func Revoke(ctx context.Context, l *ledger.Ledger, name, actor string) error {
	if err := CheckLabel("token", name); err != nil {
		return err
	}
	err := l.RevokeToken(ctx, name, actor, time.Now())
	if errors.Is(err, ledger.ErrNoToken) {
		return fault.Input.Errorf("no live token is named %s; see 'tufshard token list'", name)
	}
	return err
}

// Grant is what a token allows.
type Grant struct {
	// ID is the same for all the tokens that are minted by one rule.
	ID, Name string
	Scopes   Scopes
	// Only a minted token has a Job, and Expires.
	Job     string
	Expires time.Time
}

// Check returns what text allows, or ErrInvalid. The expiry is for the caller to judge.
func Check(ctx context.Context, l *ledger.Ledger, text string) (Grant, error) {
	if IsMinted(text) {
		return checkMinted(ctx, l, text)
	}
	rest, ok := strings.CutPrefix(text, prefix)
	if !ok || len(rest) <= idLength || !onlyHas(strings.Map(LowerASCII, rest), "") {
		return Grant{}, ErrInvalid
	}
	found, err := l.LiveToken(ctx, rest[:idLength])
	if err != nil && !errors.Is(err, ledger.ErrNoToken) {
		return Grant{}, err
	}
	if subtle.ConstantTimeCompare(hashOf(text), found.Hash) != 1 {
		return Grant{}, ErrInvalid
	}
	return Grant{ID: found.ID, Name: found.Name, Scopes: found.Scopes}, nil
}
