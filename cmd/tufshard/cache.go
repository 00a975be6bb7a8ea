package main

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/reader/cache"
	"github.com/tufshard/tufshard/internal/state/remembered"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

func init() {
	register(&cli.Command{
		Name:     "cache",
		Category: forConsumers,
		Usage:    "inspect, clean or reset the client's cache",
		Subcommands: []*cli.Command{{
			Name:   "info",
			Usage:  "show sizes and the channels that are trusted",
			Flags:  []cli.Flag{cacheFlag(), jsonFlag()},
			Action: withCache(showCache),
		}, {
			Name:  "gc",
			Usage: "remove the shards that no trusted metadata names",
			Flags: []cli.Flag{cacheFlag(), jsonFlag(),
				&cli.DurationFlag{Name: "keep", Usage: "spare what was named within `DURATION`", Value: cache.Grace, DefaultText: "168h"}},
			Action: withCache(collectCache),
		}, {
			Name:        "reset",
			Usage:       "forget trusted state, and start again from the shipped roots",
			Description: "Until the next fetch, a mirror could show older metadata, or keys that were revoked after the shipped root.",
			Flags: []cli.Flag{cacheFlag(), jsonFlag(),
				&cli.StringFlag{Name: "root", Usage: "forget only the channel of this root.json `FILE`", DefaultText: "every channel"},
				&cli.StringFlag{Name: "channel", Aliases: []string{"c"}, Usage: "forget only the remembered channel `NAME`"}, channelsFileFlag()},
			Action: withCache(resetCache),
		}},
	})
}

func withCache(action func(c *cli.Context, dir string) error) cli.ActionFunc {
	return func(c *cli.Context) error {
		if err := noArguments(c); err != nil {
			return err
		}
		dir, err := cacheDir(c)
		if err != nil {
			return err
		}
		return action(c, dir)
	}
}

func showCache(c *cli.Context, dir string) error {
	info, err := cache.At(dir).Info()
	if err != nil {
		return err
	}
	if c.Bool("json") {
		return printJSON(c, struct {
			Dir string `json:"dir"`
			cache.Info
		}{dir, info})
	}
	say(c, "cache %s", dir)
	say(c, "shards and roles: %s", describeUsage(info.Content))
	for _, channel := range info.Channels {
		say(c, "channel %s %s: root version %d, %s, %s", channel.ID, channel.URL, channel.RootVersion,
			plural(channel.Packages, "package"), describeUsage(channel.Metadata))
		if channel.Problem != "" {
			say(c, "  %s", channel.Problem)
		}
	}
	return nil
}

func collectCache(c *cli.Context, dir string) error {
	if c.Duration("keep") < 0 {
		return usageError(c, "--keep cannot be negative")
	}
	removed, err := cache.At(dir).Collect(time.Now(), c.Duration("keep"))
	if err != nil {
		return err
	}
	if c.Bool("json") {
		return printJSON(c, map[string]cache.Usage{"removed": removed})
	}
	say(c, "removed %s", describeUsage(removed))
	return nil
}

func resetCache(c *cli.Context, dir string) error {
	id, err := channelToReset(c)
	if err != nil {
		return err
	}
	forgotten, err := cache.At(dir).Reset(id)
	return printResult(c, map[string]int{"channels_forgotten": forgotten}, err, func() { say(c, "forgot %s", plural(forgotten, "channel")) })
}

// channelToReset returns a channel's ID, or "" for all.
func channelToReset(c *cli.Context) (id string, err error) {
	var root []byte
	switch {
	case c.IsSet("root") && c.IsSet("channel"):
		return "", usageError(c, "give --root or -c, not both")
	case c.IsSet("root"):
		root, err = readRoot(c.String("root"))
	case c.IsSet("channel"):
		all, err := loadRemembered(c)
		i := slices.IndexFunc(all, func(r remembered.Channel) bool { return r.Name == c.String("channel") })
		if i < 0 {
			return "", cmp.Or(err, usageError(c, "%.80q is no remembered channel", c.String("channel")))
		}
		root = []byte(all[i].Root)
	default:
		return "", nil
	}
	if err == nil {
		_, id, err = trust.ParseShipped(root)
	}
	return id, err
}

func describeUsage(u cache.Usage) string {
	return fmt.Sprintf("%s, %.1f MB", plural(u.Files, "file"), float64(u.Bytes)/1e6)
}
