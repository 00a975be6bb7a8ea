// Package load sends releases to a service at a steady rate, and watches for
// them with the verifying client. The benchmark and the crash tests share it.
package load

import (
	"context"
	"encoding/json/v2"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/internal/dev/bench/synth"
	"github.com/tufshard/tufshard/internal/server/service/api"
)

const (
	// maxWatched releases a second are timed. The others are fetched at the end, so that the reader does not take the service's cores.
	maxWatched = 60
	pollFetch  = 100 * time.Millisecond
)

// Load describes a run.
type Load struct {
	// Rate is in releases a second.
	Rate     int
	Duration time.Duration
	// Release returns the nth release, which the channel must not have yet.
	Release func(n int) synth.Record
	Service *api.Client
	Reader  *client.Client
	// Patience is how long a release may take to show.
	Patience time.Duration
}

// Result is what a run saw.
type Result struct {
	// Accepted holds the releases that got a 202, by change id.
	Accepted map[int64]synth.Record
	// Delays are sorted. Each runs from when a release was due to be sent until a fetch returned it.
	Delays []time.Duration
	// Failures are those of uploads and fetches, and the releases that never showed.
	Failures []error
}

// Percentile returns the delay that p percent of the watched releases kept to.
func (r Result) Percentile(p float64) time.Duration {
	if len(r.Delays) == 0 {
		return 0
	}
	return r.Delays[max(0, int(math.Ceil(p/100*float64(len(r.Delays))))-1)]
}

// Err returns the first few failures.
func (r Result) Err() error { return errors.Join(r.Failures[:min(len(r.Failures), 5)]...) }

// Run sends every release on time, however the earlier ones fare, and returns when a fetch has seen each.
func (l Load) Run(ctx context.Context) Result {
	w := &watcher{Load: l, result: Result{Accepted: map[int64]synth.Record{}}}
	sent, watched := make(chan struct{}), make(chan struct{})
	go func() { w.watch(ctx, sent); close(watched) }()
	var senders sync.WaitGroup
	start, every := time.Now(), (l.Rate+maxWatched-1)/maxWatched
	for n := 0; n < int(l.Duration.Seconds()*float64(l.Rate)) && ctx.Err() == nil; n++ {
		r := release{l.Release(n), start.Add(time.Duration(n) * time.Second / time.Duration(l.Rate)), n%every == 0}
		time.Sleep(time.Until(r.due))
		senders.Go(func() {
			change, err := l.send(ctx, r.Record)
			w.add(r, change.ID, err)
		})
	}
	senders.Wait()
	close(sent)
	<-watched
	slices.Sort(w.result.Delays)
	return w.result
}

func (l Load) send(ctx context.Context, record synth.Record) (api.Change, error) {
	repodata, err := json.Marshal(map[string]map[string]synth.Record{"packages.conda": {record.FileName(): record}})
	if err != nil {
		return api.Change{}, err
	}
	return l.Service.Send(ctx, api.Records(record.Name, record.Subdir, repodata), api.SendOptions{})
}

// Releases returns new builds of a generated channel's names, spread over all of
// them, and a new name for every twentieth. No two values of n give the same file.
func Releases(channel synth.Config, names int) func(n int) synth.Record {
	return func(n int) synth.Record {
		const stride, firstBuild = 7919, 1000
		record := channel.Release(n*stride%names, firstBuild+n)
		if n%20 == 0 {
			record.Name = fmt.Sprint("newcomer", n)
		}
		return record
	}
}
