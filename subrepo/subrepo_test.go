package subrepo_test

import (
	"fmt"
	"log"
	"testing"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata/trustedmetadata"

	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func Example() {
	repo := subrepo.Repo{Name: "0123456789abcdef0123456789abcdef/packages/numpy"}
	derive := func(role keys.Role) *keys.Signer {
		secret, err := keys.NewSecret() // a real channel keeps one for each role
		check(err)
		return secret.Derive(role, repo.Name)
	}
	root, content, freshness := derive(keys.Registrar), derive(keys.Content), derive(keys.Freshness)
	expires := time.Now().AddDate(0, 0, 7)

	check(repo.SignRoot(subrepo.RootKeys{
		Root: subrepo.Only(root.Public()), Targets: subrepo.Only(content.Public()), Freshness: subrepo.Only(freshness.Public()),
	}, expires, root))
	shard := subrepo.NewTarget([]byte("the compressed shard"))
	shard.Custom = []byte(`{"depends":["python"]}`)
	check(repo.SignTargets(map[string]subrepo.Target{"linux-64/shards/msgpack.zst": shard}, expires, content))
	check(repo.SignSnapshot(expires, freshness))
	check(repo.SignTimestamp(expires, freshness))

	// Any TUF client can verify the result.
	trusted, err := trustedmetadata.New(repo.Root().Data)
	check(err)
	_, err = trusted.UpdateTimestamp(repo.Timestamp.Data)
	check(err)
	_, err = trusted.UpdateSnapshot(repo.Snapshot.Data, false)
	check(err)
	targets, err := trusted.UpdateTargets(repo.Targets.Data)
	check(err)
	fmt.Println(targets.Signed.Targets["linux-64/shards/msgpack.zst"].Length)
	// Output: 20
}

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
