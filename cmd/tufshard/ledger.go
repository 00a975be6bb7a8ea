package main

import (
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/config"
)

func init() {
	register(&cli.Command{
		Name: "ledger", Category: forPublishers, Usage: "read the ledger's journal, or move the ledger to PostgreSQL",
		Subcommands: []*cli.Command{{
			Name: "move", Usage: "move an SQLite ledger into an empty PostgreSQL database or schema", ArgsUsage: "URL",
			Description: "Leave the password out of the postgres:// URL, and give it in PGPASSWORD or a .pgpass file.",
			Flags:       []cli.Flag{repoFlag()}, Action: moveLedger,
		}, {
			Name: "journal", Usage: "print who changed what, newest first",
			Flags:  []cli.Flag{repoFlag(), &cli.IntFlag{Name: "limit", Value: 100, Usage: "print at most `N` entries"}, jsonFlag()},
			Before: noArguments, Action: printJournal,
		}},
	})
}

func moveLedger(c *cli.Context) error {
	if c.NArg() != 1 {
		return usageError(c, "give one postgres:// URL")
	}
	return withPublisher(c, func(p *txn.Publisher) error {
		if err := publish.MoveLedger(c.Context, p, c.Args().First()); err != nil {
			return err
		}
		say(c, "Moved the ledger, and changed %s. Restart the service; %s and spool/ are no longer used.", config.FileName, p.Config.Ledger)
		return nil
	})
}

func printJournal(c *cli.Context) error {
	if c.Int("limit") < 1 {
		return usageError(c, "--limit must be at least 1")
	}
	return withPublisher(c, func(p *txn.Publisher) error {
		entries, err := p.Ledger.Journal(c.Context, c.Int("limit"))
		return printResult(c, entries, err, func() {
			for _, e := range entries {
				say(c, "%s  %s  %s  %s", e.Time.Format(time.RFC3339), e.Actor, e.Action, e.Detail)
			}
		})
	})
}
