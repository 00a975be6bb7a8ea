package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"testing"
	"time"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/repair"
)

func TestPublishSurvivesKill(t *testing.T) {
	t.Parallel()
	const rounds, names = 12, 20
	c := publishtest.New(t)
	warm, err := client.New(client.Options{}, client.Channel{URL: c.Public, Root: c.Root})
	if err != nil {
		t.Fatal(err)
	}
	defer warm.Close()
	builds := func(name string) int {
		result, err := warm.Fetch(t.Context(), client.Request{Specs: []string{name}, Subdir: "noarch", Refresh: true})
		if errors.Is(err, client.ErrNotFound) {
			return 0
		} else if err != nil {
			t.Fatal(err)
		}
		return result.Packages[0].Shards[0].Records
	}

	random := rand.New(rand.NewPCG(9, 9))
	// The moment of the kill adapts, so that it falls inside a run on any machine.
	window, killed := 100*time.Millisecond, 0
	for round := 0; killed < rounds && round < 10*rounds; round++ {
		records := []publishtest.Record{publishtest.NewRecord("noarch", fmt.Sprint("new", round), "1")}
		for i := range names {
			records = append(records, publishtest.NewRecord("noarch", fmt.Sprint("p", i), fmt.Sprint(round)))
		}
		args := []string{"publish", "--repo", c.Dir, publishtest.Folder(t, records...)}
		victim := exec.Command("tufshard", args...)
		if err := victim.Start(); err != nil {
			t.Fatal(err)
		}
		timer := time.AfterFunc(time.Duration(random.Int64N(int64(window))), func() { _ = victim.Process.Kill() })
		if victim.Wait() == nil {
			window = window * 3 / 4
		} else {
			killed, window = killed+1, window*5/4
		}
		timer.Stop()
		for i := range names {
			if got := builds(fmt.Sprint("p", i)); got != round && got != round+1 {
				t.Fatalf("round %d: p%d has %d builds", round, i, got)
			}
		}

		if output, err := exec.Command("tufshard", args...).CombinedOutput(); err != nil {
			t.Fatalf("round %d: %v\n%s", round, err, output)
		}
		repaired, err := repair.Reindex(t.Context(), c.Publisher, repair.ReindexOptions{})
		if err != nil || len(repaired.Files) > 0 || builds("p0") != round+1 || builds(fmt.Sprint("new", round)) != 1 {
			t.Fatalf("round %d: running again left %v undone: %v", round, repaired.Files, err)
		}
	}
	if killed < rounds {
		t.Errorf("only %d runs were killed", killed)
	}
}
