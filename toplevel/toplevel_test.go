package toplevel_test

import (
	"fmt"
	"log"
	"testing"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata/trustedmetadata"

	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/toplevel"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func Example() {
	key, err := keys.Generate(keys.Ed25519) // a real channel has one for each role
	check(err)
	only, expires := subrepo.Only(key.Public()), time.Now().AddDate(0, 0, 7)
	repo := toplevel.Repo{Name: "0123456789abcdef0123456789abcdef/top"}
	bins := toplevel.Bins{Prefix: "bin", Count: 16}
	check(repo.SignRoot(subrepo.RootKeys{Root: only, Targets: only, Freshness: only}, expires, key))
	check(repo.SignTargets(toplevel.Delegation{Bins: bins, Registrar: only}, expires, key))

	const anchor = "packages/numpy/root.json"
	listed := map[string]map[string]subrepo.Target{bins.For(anchor): {anchor: subrepo.NewTarget([]byte("numpy's first root"))}}
	signed, versions := map[string]subrepo.Role{}, map[string]int64{}
	for _, name := range bins.Names() {
		signed[name], err = repo.SignBin(name, subrepo.Role{}, listed[name], expires, key)
		check(err)
		versions[name] = signed[name].Version
	}
	check(repo.SignSnapshot(versions, expires, key))
	check(repo.SignTimestamp(expires, key))

	// Any TUF client can verify the result.
	trusted, err := trustedmetadata.New(repo.Root().Data)
	check(err)
	_, err = trusted.UpdateTimestamp(repo.Timestamp.Data)
	check(err)
	_, err = trusted.UpdateSnapshot(repo.Snapshot.Data, false)
	check(err)
	targets, err := trusted.UpdateTargets(repo.Targets.Data)
	check(err)
	name := targets.Signed.Delegations.GetRolesForTarget(anchor)[0].Name
	bin, err := trusted.UpdateDelegatedTargets(signed[name].Data, name, "targets")
	check(err)
	fmt.Println(bin.Signed.Targets[anchor].Length)
	// Output: 18
}

func TestBinCounts(t *testing.T) {
	for count, legal := range map[int]bool{-2: false, 1: false, 2: true, 100: false, 65536: true, 1 << 17: false} {
		if err := (toplevel.Bins{Prefix: "bin", Count: count}).Check(); (err == nil) != legal {
			t.Errorf("%d bins: %v", count, err)
		}
	}
}

func TestASnapshotNeverLowersABin(t *testing.T) {
	repo := toplevel.Repo{Name: "id/top", Targets: subrepo.Role{Version: 1, Data: []byte("targets")}}
	for _, step := range []struct {
		bins  map[string]int64
		legal bool
	}{{map[string]int64{"bin-0": 2}, true}, {map[string]int64{"bin-1": 1}, true}, {map[string]int64{"bin-0": 1}, false}} {
		if err := repo.SignSnapshot(step.bins, time.Now()); (err == nil) != step.legal {
			t.Errorf("%v: %v", step.bins, err)
		}
	}
}
