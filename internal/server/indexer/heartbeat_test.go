package indexer

import (
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

func TestAStalledSignerHasNoHeartbeat(t *testing.T) {
	c := publishtest.New(t)
	x := &Indexer{Channel: &Channel{Config: c.Config, Ledger: c.Ledger}}
	last, now := progress{}, time.Now().Truncate(time.Second)
	after := func(wait time.Duration, what string, want bool) {
		t.Helper()
		now = now.Add(wait)
		err := x.beatUnlessStalled(t.Context(), &last, now)
		if at, _ := c.Ledger.Heartbeat(t.Context()); at.Equal(now) != want || (err == nil) != want {
			t.Errorf("%s: the last beat is %v old: %v", what, now.Sub(at), err)
		}
	}
	after(0, "at the start", true)
	after(time.Hour, "idle", true)
	x.inRound.Store(true)
	after(59*time.Second, "in a long round", true)
	after(2*time.Second, "stuck in a round", false)
	c.Add(publishtest.NewRecord("noarch", "a", "1"))
	after(time.Hour, "behind a command that commits", true)
	x.inRound.Store(false)
	if _, err := c.Ledger.Enqueue(t.Context(), ledger.Change{State: ledger.Queued, Name: "a"}); err != nil {
		t.Fatal(err)
	}
	after(time.Hour, "idle while another process is stuck", false)
}
