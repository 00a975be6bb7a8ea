package main

import (
	"errors"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/publisher"
)

func init() {
	register(&cli.Command{
		Name: "renew", Category: forPublishers,
		Usage:  "sign again what is due or has expired, and finish interrupted work",
		Flags:  []cli.Flag{repoFlag(), switchFlag("all", "sign every online timestamp, snapshot, targets role and bin, due or not"), jsonFlag()},
		Before: noArguments,
		Action: func(c *cli.Context) error {
			return withRepo(c, func(repo *publisher.Repo) error {
				renewal, err := repo.Renew(c.Context, publisher.RenewOptions{All: c.Bool("all")})
				if err != nil && !errors.Is(err, publisher.ErrExpired) {
					return err
				}
				return errors.Join(err, printResult(c, renewal, nil, func() { sayRenewal(c, renewal) }))
			})
		},
	})
}

func sayRenewal(c *cli.Context, r publisher.Renewal) {
	if r.Timestamps+r.Roots == 0 {
		say(c, "Nothing was renewed.")
		return
	}
	say(c, "Renewed %s, %s, %s, %s and %s.", plural(r.Timestamps, "timestamp"), plural(r.Snapshots, "snapshot"),
		plural(r.Targets, "targets role"), plural(r.Bins, "bin"), plural(r.Roots, "root"))
}
