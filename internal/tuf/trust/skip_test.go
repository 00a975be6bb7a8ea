package trust_test

import (
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
)

func TestMaySkipTo(t *testing.T) {
	secret, err := keys.NewSecret()
	if err != nil {
		t.Fatal(err)
	}
	key := func(name string) *keys.Signer { return secret.Derive(keys.Registrar, name) }
	root := func(name string, version int64, lists, signer string) []byte {
		repo, only := subrepo.Repo{Name: name, Roots: []subrepo.Role{{Version: version - 1}}}, subrepo.Only(key(lists).Public())
		if err := repo.SignRoot(subrepo.RootKeys{Root: only, Targets: only, Freshness: only}, time.Now(), key(signer)); err != nil {
			t.Fatal(err)
		}
		return repo.Root().Data
	}
	anchor := root("app", 3, "a", "a")
	for name, c := range map[string]struct {
		later   []byte
		between [][]byte
		want    bool
	}{
		"the same keys":              {root("app", 9, "a", "a"), nil, true},
		"two handovers":              {root("app", 9, "c", "c"), [][]byte{anchor, root("app", 5, "b", "a"), root("app", 6, "b", "b"), root("app", 7, "c", "b")}, true},
		"itself a handover":          {root("app", 9, "b", "a"), [][]byte{root("app", 9, "b", "a")}, true},
		"no newer":                   {root("app", 3, "a", "a"), nil, false},
		"no root":                    {[]byte("{}"), nil, false},
		"no handover":                {root("app", 9, "b", "b"), [][]byte{[]byte("{}")}, false},
		"a handover by other keys":   {root("app", 9, "b", "b"), [][]byte{root("app", 5, "b", "b")}, false},
		"a handover of another repo": {root("app", 9, "b", "b"), [][]byte{root("lib", 5, "b", "a")}, false},
		"a handover before":          {root("app", 9, "b", "b"), [][]byte{root("app", 2, "b", "a")}, false},
		"a handover after":           {root("app", 9, "b", "b"), [][]byte{root("app", 10, "b", "a")}, false},
	} {
		if got := trust.MaySkipTo(anchor, c.later, c.between); got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}
