package trust_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/keys"
)

// oneKey signs every role of a repo.
type oneKey struct{ *keys.Signer }

func header(version int64) role.Header {
	return role.Header{Repo: repoName, Version: version, Expires: now}
}

func (k oneKey) root(version int64, signers ...*keys.Signer) []byte {
	root := role.NewRoot(header(version))
	root.Keys[k.ID()] = k.Public().TUF()
	for _, name := range metadata.TOP_LEVEL_ROLE_NAMES {
		root.Roles[name] = &metadata.Role{KeyIDs: []string{k.ID()}, Threshold: 1}
	}
	return must(role.Sign(root, signers...))
}

// chain returns the roles of a repo whose one target lies behind so many delegations.
func (k oneKey) chain(delegations int) map[string][]byte {
	files, listed := map[string][]byte{}, map[string]*metadata.MetaFiles{}
	for i, name := 0, metadata.TARGETS; i <= delegations; i, name = i+1, fmt.Sprint("d", i) {
		targets := role.NewTargets(header(1))
		if i == delegations {
			targets.Targets["file"] = role.NewTarget("file", 1, [32]byte{1}, nil)
		} else {
			targets.Delegations = &metadata.Delegations{
				Keys:  map[string]*metadata.Key{k.ID(): k.Public().TUF()},
				Roles: []metadata.DelegatedRole{{Name: fmt.Sprint("d", i), KeyIDs: []string{k.ID()}, Threshold: 1, Paths: []string{"*"}}},
			}
		}
		files[name], listed[name+".json"] = must(role.Sign(targets, k.Signer)), &metadata.MetaFiles{Version: 1}
	}
	files[metadata.SNAPSHOT] = must(role.Sign(role.NewSnapshot(header(1), listed), k.Signer))
	files[metadata.TIMESTAMP] = must(role.Sign(role.NewTimestamp(header(1), role.Pin(1, files[metadata.SNAPSHOT])), k.Signer))
	return files
}

func TestASearchVisitsAtMost32DelegatedRoles(t *testing.T) {
	k := oneKey{newKey()}
	find := func(delegations int) (trust.Found, error) {
		source := trust.AtHand(k.chain(delegations))
		return must(trust.Refresh(t.Context(), source, trust.Config{Name: repoName, Root: k.root(1, k.Signer)})).Find(t.Context(), source, "file")
	}
	if found, err := find(32); err != nil || found.Target == nil {
		t.Errorf("32 roles gave %v, %v", found.Target, err)
	}
	// Giving up must not look like proof that there is no such target.
	if _, err := find(33); !errors.Is(err, fault.Verification) || !strings.Contains(err.Error(), "more than 32 roles") {
		t.Errorf("33 roles gave %v", err)
	}
}
