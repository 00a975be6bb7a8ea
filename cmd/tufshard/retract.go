package main

import (
	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/publisher"
)

func init() {
	for action, usage := range map[release.Action]string{
		release.Remove:      "take records out of the channel for good; gc later deletes their archives",
		release.Deprecate:   "hide records from solvers, and keep their archives",
		release.Undeprecate: "bring deprecated records back",
	} {
		register(&cli.Command{
			Name: string(action), Category: forPublishers, Usage: usage, ArgsUsage: "FILE|NAME|NAME/VERSION...",
			Flags: append([]cli.Flag{
				repoFlag(), &cli.StringFlag{Name: "subdir", Usage: "only in `SUBDIR` (default: in all)"}, dryRunFlag(), jsonFlag(),
			}, queueFlags()...),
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
	return withRepo(c, func(repo *publisher.Repo) error {
		retract := repo.Remove
		switch action {
		case release.Deprecate:
			retract = repo.Deprecate
		case release.Undeprecate:
			retract = repo.Undeprecate
		}
		report, err := retract(c.Context, c.Args().Slice(), publisher.RemoveOptions{Subdir: c.String("subdir"), DryRun: c.Bool("dry-run")})
		return printReport(c, release.Report(report), err)
	})
}
