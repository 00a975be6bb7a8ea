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
	if label == "" || len(label) > maxLabel || strings.ContainsAny(label[:1], "-.") || !onlyHas(strings.Map(lowerASCII, label), "-._@") {
		return fault.Input.Errorf("illegal %s name %.80q: it has up to %d letters, digits and -._@, and starts with neither - nor a dot", what, label, maxLabel)
	}
	return nil
}

func lowerASCII(r rune) rune {
	if 'A' <= r && r <= 'Z' {
		return r - 'A' + 'a'
	}
	return r
}

// Create stores a new token's hash, and returns the token. Without scopes it can only read.
func Create(ctx context.Context, l *ledger.Ledger, name string, scopes Scopes, actor string) (string, error) {
	if err := CheckLabel("token", name); err != nil {
		return "", err
	}
	if len(scopes) > maxScopes {
		return "", fault.Input.Errorf("a token has at most %d scopes", maxScopes)
	}
	for _, scope := range scopes {
		if err := checkScope(scope); err != nil {
			return "", err
		}
	}
	id := rand.Text()[:idLength]
	text := prefix + id + rand.Text() + rand.Text()
	// The secret is random and long, so a slow hash would add nothing.
	hash := sha256.Sum256([]byte(text))
	err := l.AddToken(ctx, ledger.Token{ID: id, Name: name, Hash: hash[:], Scopes: scopes, Created: time.Now()}, actor)
	if errors.Is(err, ledger.ErrTokenExists) {
		err = fault.Input.Errorf("a token named %s exists; choose another name, or revoke it first", name)
	}
	if err != nil {
		return "", err
	}
	return text, nil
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

// Check returns the live token that text is, or ErrInvalid.
func Check(ctx context.Context, l *ledger.Ledger, text string) (ledger.Token, error) {
	rest, ok := strings.CutPrefix(text, prefix)
	if !ok || len(rest) <= idLength || !onlyHas(strings.Map(lowerASCII, rest), "") {
		return ledger.Token{}, ErrInvalid
	}
	found, err := l.LiveToken(ctx, rest[:idLength])
	if err != nil && !errors.Is(err, ledger.ErrNoToken) {
		return ledger.Token{}, err
	}
	if hash := sha256.Sum256([]byte(text)); subtle.ConstantTimeCompare(hash[:], found.Hash) != 1 {
		return ledger.Token{}, ErrInvalid
	}
	return found, nil
}
