package main

import (
	"strconv"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

func init() {
	register(&cli.Command{
		Name: "undo", Category: forPublishers, ArgsUsage: "[ID]",
		Usage: "take back the last change to records, or an earlier one",
		Description: "Takes back a publish, remove, deprecate or patch by signing new versions. 'tufshard ledger journal' has the IDs.\n" +
			"What was removed or replaced can come back until gc has deleted it.",
		Flags:  append([]cli.Flag{repoFlag(), dryRunFlag(), jsonFlag()}, removalFlags()...),
		Action: runUndo,
	})
}

type undoResult struct {
	reportResult
	Undone ledger.Entry `json:"undone"`
}

func runUndo(c *cli.Context) error {
	id, err := strconv.ParseInt(strings.TrimPrefix(c.Args().First(), "#"), 10, 64)
	if c.NArg() > 1 || c.NArg() == 1 && (err != nil || id < 1) {
		return usageError(c, "give at most one ID from 'tufshard ledger journal'")
	}
	return withPublisher(c, func(p *txn.Publisher) error {
		undone, err := release.Undo(c.Context, p, release.UndoOptions{Entry: id, DryRun: true})
		if err != nil {
			return err
		}
		if !c.Bool("json") {
			showUndo(c, undone, say)
		} else if !c.Bool("yes") && !c.Bool("dry-run") {
			showUndo(c, undone, note)
		}
		if !c.Bool("yes") && !c.Bool("dry-run") {
			err = confirm(c, "Undo it?")
		}
		if err == nil && !c.Bool("dry-run") {
			undone, err = release.Undo(c.Context, p, release.UndoOptions{Entry: undone.Entry.ID})
		}
		return printResult(c, undoResult{resultOf(c, undone.Report), undone.Entry}, err, func() {
			undone.Files = nil // they are listed above
			sayReport(c, undone.Report)
		})
	})
}

func showUndo(c *cli.Context, undone release.Undone, line func(*cli.Context, string, ...any)) {
	const shownFiles = 50
	line(c, "This takes back:")
	showEntry(c, undone.Entry, shownFiles, line)
}
