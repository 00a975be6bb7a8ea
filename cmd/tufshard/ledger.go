package main

import (
	"math"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

func init() {
	register(&cli.Command{
		Name: "ledger", Category: forPublishers, Usage: "read the ledger's journal, or move the ledger",
		Subcommands: []*cli.Command{{
			Name: "move", Usage: "move the ledger to s3://bucket/prefix, an empty PostgreSQL database or schema, or back to a file", ArgsUsage: "PLACE",
			Description: "Leave the password out of the postgres:// URL, and give it in PGPASSWORD or a .pgpass file.",
			Flags:       []cli.Flag{repoFlag()}, Action: moveLedger,
		}, {
			Name: "journal", Usage: "print who changed what, newest first",
			Flags: []cli.Flag{
				repoFlag(), &cli.IntFlag{Name: "limit", Value: 100, Usage: "print at most `N` entries"},
				&cli.StringFlag{Name: "package", Usage: "only the changes to package `NAME`, with their files"}, jsonFlag(),
			},
			Before: noArguments, Action: printJournal,
		}},
	})
}

func moveLedger(c *cli.Context) error {
	if c.NArg() != 1 {
		return usageError(c, "give one s3:// or postgres:// URL, or a file")
	}
	return withPublisher(c, func(p *txn.Publisher) error {
		secret, err := publish.MoveLedger(c.Context, p, c.Args().First())
		if secret != "" {
			printNewFiles(c, []string{secret})
		}
		if err != nil {
			return err
		}
		say(c, "Moved the ledger, and changed %s. Give that to every job, and restart the service; the old ledger is no longer used.", config.FileName)
		return nil
	})
}

func printJournal(c *cli.Context) error {
	if c.Int("limit") < 1 {
		return usageError(c, "--limit must be at least 1")
	}
	return withPublisher(c, func(p *txn.Publisher) error {
		entries, err := p.Ledger.Journal(c.Context, c.Int("limit"))
		if c.IsSet("package") {
			entries, err = p.Ledger.JournalOf(c.Context, strings.ToLower(c.String("package")), c.Int("limit"))
		}
		return printResult(c, entries, err, func() {
			for _, e := range entries {
				showEntry(c, e, math.MaxInt, say)
			}
		})
	})
}

// showEntry prints a line of the journal, and its first files.
func showEntry(c *cli.Context, e ledger.Entry, maxFiles int, line func(*cli.Context, string, ...any)) {
	line(c, "%s  %s  %s  %s  #%d", e.Time.Format(time.RFC3339), e.Actor, e.Action, e.Detail, e.ID)
	files := 0
	for _, edit := range e.Edits {
		for _, f := range edit.Files {
			if files++; files <= maxFiles {
				line(c, "    %s %s/%s%s", f.What, edit.Subdir, f.File, map[bool]string{true: " (undone)"}[edit.Undone])
			}
		}
	}
	if files > maxFiles {
		line(c, "    and %d more", files-maxFiles)
	}
}
