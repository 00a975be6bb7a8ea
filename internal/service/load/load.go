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
	"github.com/tufshard/tufshard/internal/bench/synth"
	"github.com/tufshard/tufshard/internal/service/api"
	"github.com/tufshard/tufshard/subrepo/shard"
)

const (
	// maxWatched releases a second are fetched until they show, so that the readers do not take the service's cores.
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
	result := Result{Accepted: map[int64]synth.Record{}}
	var mu sync.Mutex
	var running sync.WaitGroup
	var unwatched []synth.Record
	start, every := time.Now(), (l.Rate+maxWatched-1)/maxWatched
	for n := 0; n < int(l.Duration.Seconds()*float64(l.Rate)) && ctx.Err() == nil; n++ {
		record, due := l.Release(n), start.Add(time.Duration(n)*time.Second/time.Duration(l.Rate))
		time.Sleep(time.Until(due))
		running.Go(func() {
			change, err := l.send(ctx, record)
			if err == nil && n%every == 0 {
				err = l.await(ctx, record)
			}
			mu.Lock()
			defer mu.Unlock()
			if change.ID != 0 {
				result.Accepted[change.ID] = record
			}
			switch {
			case err != nil:
				result.Failures = append(result.Failures, fmt.Errorf("%s: %w", record.FileName(), err))
			case n%every == 0:
				result.Delays = append(result.Delays, time.Since(due))
			default:
				unwatched = append(unwatched, record)
			}
		})
	}
	running.Wait()
	for i := 0; i < len(unwatched) && len(result.Failures) == 0; i++ {
		if err := l.await(ctx, unwatched[i]); err != nil {
			result.Failures = append(result.Failures, fmt.Errorf("%s: %w", unwatched[i].FileName(), err))
		}
	}
	slices.Sort(result.Delays)
	return result
}

func (l Load) send(ctx context.Context, record synth.Record) (api.Change, error) {
	repodata, err := json.Marshal(map[string]map[string]synth.Record{"packages.conda": {record.FileName(): record}})
	if err != nil {
		return api.Change{}, err
	}
	return l.Service.Send(ctx, api.Records(record.Name, record.Subdir, repodata), api.SendOptions{})
}

func (l Load) await(ctx context.Context, record synth.Record) error {
	start := time.Now()
	for {
		if seen, err := l.sees(ctx, record); seen || err != nil {
			return err
		}
		waited := time.Since(start)
		if waited > l.Patience {
			return fmt.Errorf("it did not show within %s", l.Patience)
		}
		time.Sleep(max(pollFetch, waited/5))
	}
}

func (l Load) sees(ctx context.Context, record synth.Record) (bool, error) {
	result, err := l.Reader.Fetch(ctx, client.Request{Specs: []string{record.Name}, Subdir: record.Subdir, NoDeps: true, Refresh: true})
	if errors.Is(err, client.ErrNotFound) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	for _, found := range result.Packages[0].Shards {
		decoded, err := found.Decode()
		if err != nil || slices.ContainsFunc(decoded.Records, func(r shard.Record) bool { return r.FileName() == record.FileName() }) {
			return err == nil, err
		}
	}
	return false, nil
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
