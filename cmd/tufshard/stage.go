package main

import (
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/server/service/token"
)

func init() {
	flags := func(more ...cli.Flag) []cli.Flag {
		return append([]cli.Flag{repoFlag(), serverFlag(), jsonFlag()}, more...)
	}
	register(&cli.Command{
		Name: "stage", Category: forPublishers, Usage: "manage the changes that --stage has collected",
		Subcommands: []*cli.Command{
			{Name: "list", Usage: "list the stages", Flags: flags(), Before: noArguments, Action: listStages},
			{Name: "commit", Usage: "publish all of a stage, or nothing", ArgsUsage: "NAME", Flags: flags(noWaitFlag()), Before: oneStage, Action: commitStage},
			{Name: "drop", Usage: "discard a stage", ArgsUsage: "NAME", Flags: flags(), Before: oneStage, Action: dropStage},
		},
	})
}

func oneStage(c *cli.Context) error {
	if err := oneName(c); err != nil {
		return err
	}
	return token.CheckLabel("stage", c.Args().First())
}

func listStages(c *cli.Context) error {
	return withQueue(c, func(queue *api.Client) error {
		stages, err := queue.Stages(c.Context)
		return printResult(c, stages, err, func() {
			for _, stage := range stages {
				say(c, "%s: %s to %s, by %s since %s", stage.Name, plural(len(stage.Changes), "change"),
					strings.Join(stage.Packages, " "), strings.Join(stage.Actors, " "), stage.Since.Format(time.RFC3339))
			}
		})
	})
}

func commitStage(c *cli.Context) error {
	return deliver(c, api.These(api.Commit(c.Args().First())), nil, false)
}

func dropStage(c *cli.Context) error {
	return withQueue(c, func(queue *api.Client) error {
		stage, err := queue.DropStage(c.Context, c.Args().First())
		return printResult(c, stage, err, func() { say(c, "Dropped %s.", plural(len(stage.Changes), "change")) })
	})
}
