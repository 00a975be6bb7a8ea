package main

import (
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/consumer/mirror"
	"github.com/tufshard/tufshard/internal/state/store"
)

func init() {
	register(&cli.Command{
		Name: "mirror", Category: forConsumers,
		Usage:     "make or update a verified copy of a channel in a folder or s3://bucket/prefix",
		ArgsUsage: "DEST",
		Flags: slices.DeleteFunc(consumerFlags(
			switchFlag("archives", "copy the archives too"),
			switchFlag("full", "ask about every package, and read every file of the copy again"),
			&cli.DurationFlag{Name: "keep", Value: layout.DefaultKeep, DefaultText: "168h", Usage: "keep what was superseded less than `DURATION` ago"},
			&cli.StringFlag{Name: "s3-endpoint", Usage: "`URL` of an S3-compatible server"},
			jsonFlag(),
		), func(flag cli.Flag) bool { return flag.Names()[0] == "offline" }),
		Action: runMirror,
	})
}

func runMirror(c *cli.Context) (err error) {
	dest := c.Args().First()
	switch {
	case c.NArg() != 1 || dest == "":
		return usageError(c, "name one destination")
	case c.Duration("keep") < 0:
		return usageError(c, "--keep must not be negative")
	}
	options := mirror.Options{Archives: c.Bool("archives"), Full: c.Bool("full"), Keep: c.Duration("keep")}
	if options.Channel, err = channelOptions(c); err != nil {
		return err
	}
	if existAsOne(strings.TrimPrefix(options.Channel.Location, "file://"), dest) {
		return usageError(c, "the destination is the channel itself")
	}
	if options.Dest, err = store.Open(c.Context, dest, store.S3Options{Endpoint: c.String("s3-endpoint")}); err != nil {
		return err
	}
	progress, stop := showTransfers("mirroring", options.Channel.Transport)
	options.Progress = progress
	report, err := mirror.Run(c.Context, options)
	stop()
	switch {
	case err != nil:
		return err
	case c.Bool("json"):
		return printJSON(c, report)
	}
	say(c, "Fetched %d of %s, wrote %s and deleted %d. Update the copy before %s.",
		report.Fetched, plural(report.Packages, "package"), plural(report.Written, "file"), report.Deleted, report.Expires.UTC().Format(time.RFC3339))
	return nil
}
