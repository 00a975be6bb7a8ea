package toplevel_test

import (
	"fmt"
	"log"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata/trustedmetadata"

	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/toplevel"
)

const (
	channelID  = "0123456789abcdef0123456789abcdef"
	anchorPath = "packages/numpy/root.json"
)

// An empty channel is signed once with the offline key. A new package then needs only the online one.
func Example() {
	offline, online := newKey(), newKey() // a real channel has one for each role
	expires := time.Now().AddDate(0, 0, 7)

	repo, bins := toplevel.Repo{Name: channelID + "/top"}, toplevel.Bins{Prefix: "bin", Count: 16}
	check(repo.SignRoot(listing(offline, online), expires, offline))
	check(repo.SignTargets(toplevel.Delegation{Bins: bins, Registrar: subrepo.Only(online.Public())}, expires, offline))
	signed, versions := map[string]subrepo.Role{}, map[string]int64{}
	for _, name := range bins.Names() {
		bin, err := repo.SignBin(name, subrepo.Role{}, nil, expires, online)
		check(err)
		signed[name], versions[name] = bin, bin.Version
	}
	check(repo.SignSnapshot(versions, expires, online))
	check(repo.SignTimestamp(expires, online))
	shipped := repo.Root()
	fmt.Println(lookUp(shipped, repo, signed))

	// The two levels meet here: a sub-repo's root becomes a target.
	numpy := subrepo.Repo{Name: channelID + "/packages/numpy"}
	check(numpy.SignRoot(listing(online, online), expires, online))
	name := bins.For(anchorPath)
	bin, err := repo.SignBin(name, signed[name], map[string]subrepo.Target{anchorPath: subrepo.NewTarget(numpy.Root().Data)}, expires, online)
	check(err)
	signed[name] = bin
	check(repo.SignSnapshot(map[string]int64{name: bin.Version}, expires, online))
	check(repo.SignTimestamp(expires, online))
	fmt.Println(lookUp(shipped, repo, signed))
	// Output:
	// root 1: numpy has no anchor
	// root 1: numpy has an anchor of 1048 bytes
}

// Every key is replaced, and a client that was shipped the first root still finds the anchor.
func Example_rotation() {
	expires := time.Now().AddDate(0, 0, 7)
	repo, bins := toplevel.Repo{Name: channelID + "/top"}, toplevel.Bins{Prefix: "bin", Count: 2}
	signed := map[string]subrepo.Role{}
	signBelowRoot := func(offline, online *keys.Signer, added map[string]map[string]subrepo.Target) {
		check(repo.SignTargets(toplevel.Delegation{Bins: bins, Registrar: subrepo.Only(online.Public())}, expires, offline))
		versions := map[string]int64{}
		for _, name := range bins.Names() {
			bin, err := repo.SignBin(name, signed[name], added[name], expires, online) // it keeps its targets
			check(err)
			signed[name], versions[name] = bin, bin.Version
		}
		check(repo.SignSnapshot(versions, expires, online))
		check(repo.SignTimestamp(expires, online))
	}
	offline, online := newKey(), newKey()
	check(repo.SignRoot(listing(offline, online), expires, offline))
	signBelowRoot(offline, online, map[string]map[string]subrepo.Target{
		bins.For(anchorPath): {anchorPath: subrepo.NewTarget([]byte("numpy's first root"))},
	})
	shipped := repo.Root()
	fmt.Println(lookUp(shipped, repo, signed))

	newOffline, newOnline := newKey(), newKey()
	check(repo.SignRoot(listing(newOffline, newOnline), expires, offline, newOffline))
	fmt.Println(lookUp(shipped, repo, signed))
	signBelowRoot(newOffline, newOnline, nil)
	fmt.Println(lookUp(shipped, repo, signed))
	// Output:
	// root 1: numpy has an anchor of 18 bytes
	// root 2: the timestamp is refused
	// root 2: numpy has an anchor of 18 bytes
}

func newKey() *keys.Signer {
	key, err := keys.Generate(keys.Ed25519)
	check(err)
	return key
}

func listing(offline, online *keys.Signer) subrepo.RootKeys {
	return subrepo.RootKeys{
		Root: subrepo.Only(offline.Public()), Targets: subrepo.Only(offline.Public()), Freshness: subrepo.Only(online.Public()),
	}
}

// lookUp is a stock TUF client that wants numpy's anchor.
func lookUp(shipped subrepo.Role, repo toplevel.Repo, bins map[string]subrepo.Role) string {
	trusted, err := trustedmetadata.New(shipped.Data)
	check(err)
	for _, root := range repo.Roots[1:] {
		_, err = trusted.UpdateRoot(root.Data)
		check(err)
	}
	version := trusted.Root.Signed.Version
	if _, err = trusted.UpdateTimestamp(repo.Timestamp.Data); err != nil {
		return fmt.Sprintf("root %d: the timestamp is refused", version)
	}
	_, err = trusted.UpdateSnapshot(repo.Snapshot.Data, false)
	check(err)
	targets, err := trusted.UpdateTargets(repo.Targets.Data)
	check(err)
	name := targets.Signed.Delegations.GetRolesForTarget(anchorPath)[0].Name
	bin, err := trusted.UpdateDelegatedTargets(bins[name].Data, name, "targets")
	check(err)
	if anchor := bin.Signed.Targets[anchorPath]; anchor != nil {
		return fmt.Sprintf("root %d: numpy has an anchor of %d bytes", version, anchor.Length)
	}
	return fmt.Sprintf("root %d: numpy has no anchor", version)
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
