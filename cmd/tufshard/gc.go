package main

import (
	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
)

func init() {
	register(&cli.Command{
		Name: "gc", Category: forPublishers,
		Usage: "delete shards, archives and metadata that have been superseded",
		Flags: []cli.Flag{
			repoFlag(),
			&cli.DurationFlag{Name: "keep", Value: layout.DefaultKeep, DefaultText: "168h", Usage: "keep what was superseded less than `DURATION` ago"},
			dryRunFlag(), jsonFlag(),
		},
		Before: noArguments,
		Action: runGC,
	})
}

func runGC(c *cli.Context) error {
	if c.Duration("keep") < 0 {
		return usageError(c, "--keep must not be negative")
	}
	return withPublisher(c, func(p *txn.Publisher) error {
		collection, err := upkeep.GC(c.Context, p, c.Duration("keep"), c.Bool("dry-run"))
		return printResult(c, collection, err, func() {
			verb := "Deleted"
			if collection.DryRun {
				verb = "Would delete"
				for _, file := range collection.Files {
					say(c, "%s", file)
				}
			}
			say(c, "%s %s.", verb, plural(len(collection.Files), "file"))
		})
	})
}
