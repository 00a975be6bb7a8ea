package bench

import (
	"fmt"

	"github.com/tufshard/tufshard/internal/dev/bench/synth"
)

const gigabyte = 1e9

func publishSection(r *run) error {
	config := r.bigInput()
	input, err := r.input("channel", config, config.WriteChannel)
	if err != nil {
		return err
	}
	results := r.compare("publish", r.SlowRuns,
		side{"first publish", func(n int) (sample, error) {
			publish := r.big
			if n > 0 {
				publish = func() (*channel, error) { return r.published(config, r.Bins) }
			}
			c, err := publish()
			if err != nil {
				return sample{}, err
			}
			return c.first, nil
		}},
		side{"Python's json.load", func(int) (sample, error) { return r.python("json_load", input) }},
		r.onBig("the same input again", "publish", input))
	first, python, again := results[0], results[1], results[2]
	r.target("first publish: user CPU ÷ json.load", first.user().over(python.user()), 3)
	r.target("first publish: peak memory", first.peak(), gigabyte)
	r.target("the same input again: time ÷ first publish", again.wall().over(first.wall()), 0.4)
	return nil
}

// onBig is a publisher's command on the large channel.
func (r *run) onBig(name string, args ...string) side {
	return side{name, func(int) (sample, error) {
		c, err := r.big()
		if err != nil {
			return sample{}, err
		}
		return r.tufshard(append(args[:len(args):len(args)], "--repo", c.dir)...)
	}}
}

func maintainSection(r *run) error {
	c, err := r.big()
	if err != nil {
		return err
	}
	results := r.compare("maintain", r.SlowRuns,
		side{"audit", func(int) (sample, error) { return r.tufshard("audit", "--channel", c.public(), "--root", c.root()) }},
		r.onBig("renew --all", "renew", "--all"),
		r.onBig("key rotate content", "key", "rotate", "content"))
	for _, res := range results {
		r.target(res.name+": time ÷ first publish", res.wall().over(c.firstPublish().wall()), 1)
	}
	return nil
}

// scaleSection has a baseline of its own, with as few records a name as the large side.
func scaleSection(r *run) error {
	root := r.roots()[typical]
	var publishes []result
	var fetches []side
	for _, size := range []struct{ names, bins int }{{r.Names, r.Bins}, {r.ScaleNames, r.ScaleBins}} {
		config := synth.Config{Seed: r.Seed, Names: size.names, Records: size.names * r.ScaleRecords, Real: r.Real}
		s, err := r.serve(r.published(config, size.bins))
		if err != nil {
			return err
		}
		defer s.Close()
		if err := s.SetShape(broadband); err != nil {
			return err
		}
		published, fetch := s.firstPublish(), r.cold(s, r.clients(s)[ours], root)
		published.name = fmt.Sprintf("%d names, %d records, %d bins", config.Names, config.Records, size.bins)
		publishes, fetches = append(publishes, published), append(fetches, side{published.name, fetch.run})
	}
	r.printResults("scale: first publish", publishes...)
	fetched := r.compare("scale: cold fetch of "+root, r.Runs, fetches...)
	large := publishes[1].name
	perName := publishes[1].wall().over(publishes[0].wall()).times(float64(r.Names) / float64(r.ScaleNames))
	r.target(fmt.Sprintf("%s: publish time per name ÷ that of %d names", large, r.Names), perName, 1.5)
	r.target("the same: peak memory", publishes[1].peak(), 2*gigabyte)
	r.target("the same: bytes of a cold fetch", fetched[1].bytes().over(fetched[0].bytes()), 1.5)
	return nil
}
