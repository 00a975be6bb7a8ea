package subrepo_test

import (
	"fmt"
	"log"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata/trustedmetadata"

	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
)

const (
	name      = "0123456789abcdef0123456789abcdef/packages/numpy"
	shardPath = "linux-64/shards/msgpack.zst"
)

// A package's first release signs all four roles. The next signs three.
func Example() {
	root, content, freshness := newKey(keys.Registrar), newKey(keys.Content), newKey(keys.Freshness)
	expires := time.Now().AddDate(0, 0, 7)

	repo := subrepo.Repo{Name: name}
	check(repo.SignRoot(listing(root, content, freshness), expires, root))
	anchor := repo.Roots[0] // for the top-level repo to list

	for _, file := range []string{"the compressed shard", "the shard with one more record"} {
		shard := subrepo.NewTarget([]byte(file))
		shard.Custom = []byte(`{"depends":["python"]}`)
		check(repo.SignTargets(map[string]subrepo.Target{shardPath: shard}, expires, content))
		check(repo.SignSnapshot(expires, freshness))
		check(repo.SignTimestamp(expires, freshness))
		fmt.Println(verify(anchor, repo))
	}
	// Output:
	// root 1, targets 1: a shard of 20 bytes
	// root 1, targets 2: a shard of 30 bytes
}

// New root and content keys need no new anchor, as long as the old root key signs.
func Example_rotation() {
	root, content, freshness := newKey(keys.Registrar), newKey(keys.Content), newKey(keys.Freshness)
	expires := time.Now().AddDate(0, 0, 7)
	repo := subrepo.Repo{Name: name}
	release := func(content *keys.Signer) {
		check(repo.SignTargets(map[string]subrepo.Target{shardPath: subrepo.NewTarget([]byte("a shard"))}, expires, content))
		check(repo.SignSnapshot(expires, freshness))
		check(repo.SignTimestamp(expires, freshness))
	}
	check(repo.SignRoot(listing(root, content, freshness), expires, root))
	release(content)
	anchor := repo.Roots[0]

	newRoot, newContent := newKey(keys.Registrar), newKey(keys.Content)
	check(repo.SignRoot(listing(newRoot, newContent, freshness), expires, root, newRoot))
	fmt.Println("the old content key:", verify(anchor, repo))
	release(newContent)
	fmt.Println("the new content key:", verify(anchor, repo))

	// Without the key of the root before it, a root has to become the anchor.
	lastRoot := newKey(keys.Registrar)
	check(repo.SignRoot(listing(lastRoot, newContent, freshness), expires, lastRoot))
	fmt.Println("the old anchor:", verify(anchor, repo))
	repo.Roots = []subrepo.Role{repo.Root()}
	fmt.Println("the new anchor:", verify(repo.Roots[0], repo))
	// Output:
	// the old content key: the targets are refused
	// the new content key: root 2, targets 2: a shard of 7 bytes
	// the old anchor: root 3 is refused
	// the new anchor: root 3, targets 2: a shard of 7 bytes
}

// newKey derives the package's key. A real channel keeps one secret for each role.
func newKey(role keys.Role) *keys.Signer {
	secret, err := keys.NewSecret()
	check(err)
	return secret.Derive(role, name)
}

func listing(root, content, freshness *keys.Signer) subrepo.RootKeys {
	return subrepo.RootKeys{
		Root: subrepo.Only(root.Public()), Targets: subrepo.Only(content.Public()), Freshness: subrepo.Only(freshness.Public()),
	}
}

// verify is a stock TUF client that has the anchor from the top-level repo.
func verify(anchor subrepo.Role, repo subrepo.Repo) string {
	trusted, err := trustedmetadata.New(anchor.Data)
	check(err)
	for _, root := range repo.Roots[1:] {
		if _, err := trusted.UpdateRoot(root.Data); err != nil {
			return fmt.Sprintf("root %d is refused", root.Version)
		}
	}
	_, err = trusted.UpdateTimestamp(repo.Timestamp.Data)
	check(err)
	_, err = trusted.UpdateSnapshot(repo.Snapshot.Data, false)
	check(err)
	targets, err := trusted.UpdateTargets(repo.Targets.Data)
	if err != nil {
		return "the targets are refused"
	}
	return fmt.Sprintf("root %d, targets %d: a shard of %d bytes",
		trusted.Root.Signed.Version, targets.Signed.Version, targets.Signed.Targets[shardPath].Length)
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
