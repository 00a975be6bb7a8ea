package main

import (
	"cmp"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/consumer/query"
	"github.com/tufshard/tufshard/internal/reader/channel"
)

func init() {
	register(&cli.Command{
		Name:        "index",
		Category:    forConsumers,
		Usage:       "build or update the index that makes search and whoneeds fast",
		Description: "The index is in the cache. An update downloads only the shards that changed.",
		Flags: consumerFlags(subdirsFlag(), refreshFlag(), jsonFlag(),
			&cli.StringSliceFlag{Name: "update", Usage: "update only `NAME` or NAME/VERSION, if there is an index"}),
		Before: noArguments,
		Action: updateSearchIndex,
	})
}

func subdirsFlag() cli.Flag {
	return &cli.StringSliceFlag{Name: "subdir", Usage: "read `SUBDIR` and noarch, or '" + query.AllSubdirs + "'", DefaultText: "this platform"}
}

func updateSearchIndex(c *cli.Context) error {
	var reports []query.Report
	err := withQueryChannel(c, func(channel *channel.Channel, options query.Options) (err error) {
		reports, err = query.Update(c.Context, channel, options, c.StringSlice("update"))
		return err
	})
	if err != nil {
		return err
	}
	if c.Bool("json") {
		return printJSON(c, map[string][]query.Report{"indexes": reports})
	}
	for _, r := range reports {
		say(c, "%s: %s of %s, %s read, expires %s", r.Subdir, plural(r.Records, "record"), plural(r.Packages, "package"),
			plural(r.ShardsRead, "shard"), r.Expires.Format(time.RFC3339))
		if !r.Current {
			note(c, "tufshard: other packages of %s have changed too; run 'tufshard index' without --update", r.Subdir)
		}
	}
	return nil
}

// withQueryChannel opens the channel of index, search or whoneeds.
func withQueryChannel(c *cli.Context, use func(*channel.Channel, query.Options) error) error {
	options, err := channelOptions(c)
	if err != nil {
		return err
	}
	channel, err := channel.Open(options)
	if err != nil {
		return err
	}
	var bars progressBars
	err = use(channel, query.Options{Subdirs: c.StringSlice("subdir"), Refresh: c.Bool("refresh"),
		Progress: func(done, total int) { bars.show("reading shards", done, total) }})
	bars.clear()
	return cmp.Or(err, channel.Close())
}
