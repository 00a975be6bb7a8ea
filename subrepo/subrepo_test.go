package subrepo_test

import (
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
)

func TestRolesComeInOrderAndQuorumsCanBeMet(t *testing.T) {
	key, _ := keys.Generate(keys.Ed25519)
	one, twice := subrepo.Only(key.Public()), subrepo.Quorum{Keys: []keys.PublicKey{key.Public(), key.Public()}, Threshold: 2}
	var repo subrepo.Repo
	for name, err := range map[string]error{
		"a snapshot of nothing":   repo.SignSnapshot(time.Now(), key),
		"a timestamp of nothing":  repo.SignTimestamp(time.Now(), key),
		"one key counted twice":   repo.SignRoot(subrepo.RootKeys{Root: twice, Targets: one, Freshness: one}, time.Now(), key),
		"a role without keys":     repo.SignRoot(subrepo.RootKeys{Root: one, Targets: one}, time.Now(), key),
		"a float, which TUF bars": repo.SignTargets(map[string]subrepo.Target{"a": {Custom: []byte(`{"x":1.5}`)}}, time.Now(), key),
	} {
		if err == nil {
			t.Errorf("signed %s", name)
		}
	}
}

func TestABundleHoldsTheAnchorAndTheRecentRoots(t *testing.T) {
	file := subrepo.Role{Data: []byte("x")}
	repo := subrepo.Repo{Targets: file, Snapshot: file, Timestamp: file}
	for version := range byte(20) {
		repo.Roots = append(repo.Roots, subrepo.Role{Data: []byte{version + 1}})
	}
	b, err := bundle.Decode(repo.Bundle(), bundle.MaxSize)
	if err != nil || len(b.Roots) != 17 || b.Roots[0][0] != 1 || b.Roots[1][0] != 5 || b.Roots[16][0] != 20 {
		t.Errorf("got %v, %v", b.Roots, err)
	}
}
