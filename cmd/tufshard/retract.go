package main

import (
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/server/service/api"
)

func init() {
	for action, usage := range map[release.Action]string{
		release.Remove:      "take records out of the channel; gc later deletes their archives",
		release.Deprecate:   "hide records from solvers, and keep their archives",
		release.Undeprecate: "bring deprecated records back",
	} {
		var more []cli.Flag
		if action == release.Remove {
			more = removalFlags()
		}
		register(&cli.Command{
			Name: string(action), Category: forPublishers, Usage: usage, ArgsUsage: "FILE|NAME|NAME/VERSION...",
			Flags: slices.Concat([]cli.Flag{
				repoFlag(), &cli.StringFlag{Name: "subdir", Usage: "only in `SUBDIR` (default: in all)"}, dryRunFlag(), jsonFlag(),
			}, more, queueFlags()),
			Before: checkQueueFlags,
			Action: func(c *cli.Context) error { return runRetract(c, action) },
		})
	}
}

func runRetract(c *cli.Context, action release.Action) error {
	if c.NArg() == 0 {
		return usageError(c, "name what to %s", action)
	}
	if usesQueue(c) {
		requests, err := api.Retractions(string(action), c.Args().Slice(), c.String("subdir"))
		if err != nil {
			return err
		}
		return deliver(c, api.These(requests...), nil, false)
	}
	return withPublisher(c, func(p *txn.Publisher) error {
		report, err := askIfMuch(c, func(askFirst bool) (release.Report, error) {
			return release.Retract(c.Context, p, action, c.Args().Slice(), release.RetractOptions{Subdir: c.String("subdir"), DryRun: c.Bool("dry-run"), AskFirst: askFirst})
		})
		return printReport(c, report, err)
	})
}
