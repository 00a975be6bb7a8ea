package toplevel_test

import (
	"testing"
	"time"

	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/toplevel"
)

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
