package ceremony_test

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/keyholder/ceremony"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/toplevel"
)

// The seeds of keys.
const (
	rootKey = iota + 1
	targetsKey
	onlineKey
	newKey
	ownerKey
	nextOwnerKey
)

const top = "id/top"

var (
	expires = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	bins    = toplevel.Bins{Prefix: "bin", Count: 4}
)

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func wantError(t *testing.T, err error, kind fault.Kind, text string) {
	t.Helper()
	if fault.KindOf(err) != kind || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want %v: %q", err, kind, text)
	}
}

func wantLine(t *testing.T, lines []string, text string) {
	t.Helper()
	if all := strings.Join(lines, "\n"); !strings.Contains(all, text) {
		t.Errorf("%q is not in:\n%s", text, all)
	}
}

func key(seed int) *keys.Signer {
	return must(keys.ParseSecret(fmt.Sprintf("%064x", seed))).Derive(keys.Content, top)
}

func signers(seeds []int) (all []*keys.Signer) {
	for _, seed := range seeds {
		all = append(all, key(seed))
	}
	return all
}

func quorum(threshold int, seeds ...int) subrepo.Quorum {
	q := subrepo.Quorum{Threshold: threshold}
	for _, signer := range signers(seeds) {
		q.Keys = append(q.Keys, signer.Public())
	}
	return q
}

func listing(root, targets int) subrepo.RootKeys {
	return subrepo.RootKeys{Root: quorum(1, root), Targets: quorum(1, targets), Freshness: quorum(1, onlineKey)}
}

func root(name string, version int64, listed subrepo.RootKeys, signedBy ...int) *strict.Root {
	repo := subrepo.Repo{Name: name, Roots: []subrepo.Role{{Version: version - 1}}}
	check(repo.SignRoot(listed, expires, signers(signedBy)...))
	return new(must(strict.ReadRoot(repo.Root().Data)))
}

// delegation anchors the package of each claim that is not nil.
func delegation(claims ...*owner.Roles) toplevel.Delegation {
	d := toplevel.Delegation{Bins: bins, Registrar: quorum(1, onlineKey), Owned: map[string]subrepo.Target{}}
	for _, claim := range claims {
		if claim != nil {
			d.Owned["packages/"+claim.Name+"/root.json"] = subrepo.NewTarget(claim.Root().Raw)
		}
	}
	return d
}

func targets(name string, version int64, d toplevel.Delegation, signedBy ...int) strict.TopTargets {
	repo := toplevel.Repo{Name: name, Targets: subrepo.Role{Version: version - 1}}
	check(repo.SignTargets(d, expires, signers(signedBy)...))
	return must(strict.ReadTopTargets(repo.Targets.Data))
}

func claim(name string, seed int) *owner.Roles {
	repo := subrepo.Repo{Name: name}
	check(repo.SignTargets(nil, expires, key(seed)))
	return must(owner.Release{Roots: []string{string(root(name, 1, listing(seed, seed), seed).Raw)}, Targets: string(repo.Targets.Data)}.Read())
}

// anchoring starts from published targets that anchor the first claim, and has
// a draft for each further one.
func anchoring(published int64, claims ...*owner.Roles) *ceremony.Ceremony {
	c := &ceremony.Ceremony{
		Roots:   []strict.Root{*root(top, 1, listing(rootKey, targetsKey), rootKey)},
		Targets: targets(top, published, delegation(claims[0]), targetsKey),
	}
	for i, claim := range claims[1:] {
		c.NextTargets = append(c.NextTargets, targets(top, published+1+int64(i), delegation(claim)))
		if claim != nil {
			c.Claims = append(c.Claims, claim)
		}
	}
	return c
}

// rotation drafts a second root, and new targets.
func rotation(listed subrepo.RootKeys) *ceremony.Ceremony {
	c := anchoring(1, nil, nil)
	c.NextRoot = root(top, 2, listed)
	return c
}

func write(t *testing.T, c *ceremony.Ceremony) (path string) {
	path = filepath.Join(t.TempDir(), "ceremony.json")
	check(c.Write(path))
	return path
}

// ring is one key holder's folder.
func ring(t *testing.T, seeds ...int) *keyring.Offline {
	dir := t.TempDir()
	for _, signer := range signers(seeds) {
		check(keyring.SaveKey(keyring.KeyBase(dir, "key", signer.Public()), signer, nil))
	}
	return &keyring.Offline{Dir: dir}
}
