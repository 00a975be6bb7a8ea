package main

import (
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/conda/notices"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
)

func init() {
	register(&cli.Command{
		Name: "notice", Category: forPublishers, Usage: "post signed messages that conda shows to the channel's users",
		Subcommands: []*cli.Command{{
			Name: "add", Usage: "post a notice, and drop those that have expired", ArgsUsage: "MESSAGE",
			Flags: []cli.Flag{
				repoFlag(), &cli.StringFlag{Name: "level", Value: "info", Usage: "its `LEVEL`: info, warning or critical"},
				&cli.DurationFlag{Name: "lifetime", Value: 7 * 24 * time.Hour, DefaultText: "168h", Usage: "it expires after `DURATION`"}, jsonFlag(),
			},
			Action: addNotice,
		}, {
			Name: "list", Usage: "list the notices",
			Flags: []cli.Flag{repoFlag(), jsonFlag()}, Before: noArguments, Action: listNotices,
		}, {
			Name: "remove", Usage: "take a notice down", ArgsUsage: "ID",
			Flags: []cli.Flag{repoFlag()}, Action: removeNotice,
		}},
	})
}

func addNotice(c *cli.Context) error {
	if c.NArg() != 1 {
		return usageError(c, "give one MESSAGE, in quotes")
	}
	if c.Duration("lifetime") < time.Second {
		return usageError(c, "--lifetime must be at least 1s")
	}
	return withPublisher(c, func(p *txn.Publisher) error {
		notice := notices.New(c.Args().First(), c.String("level"), p.Clock(), c.Duration("lifetime"))
		return printResult(c, notice, upkeep.AddNotice(c.Context, p, notice), func() { say(c, "Posted notice %s.", notice.ID) })
	})
}

func listNotices(c *cli.Context) error {
	return withPublisher(c, func(p *txn.Publisher) error {
		all, err := upkeep.Notices(c.Context, p)
		return printResult(c, all, err, func() {
			for _, n := range all {
				state := "expires"
				if n.Expired(p.Clock()) {
					state = "expired"
				}
				say(c, "%s  %-8s  %s %.10s  %s", n.ID, n.Level, state, n.ExpiresAt, n.Message)
			}
		})
	})
}

func removeNotice(c *cli.Context) error {
	if c.NArg() != 1 {
		return usageError(c, "give one ID")
	}
	return withPublisher(c, func(p *txn.Publisher) error {
		if err := upkeep.RemoveNotice(c.Context, p, c.Args().First()); err != nil {
			return err
		}
		say(c, "Removed notice %s.", c.Args().First())
		return nil
	})
}
