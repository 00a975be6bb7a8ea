package main

import (
	"errors"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish/repair"
)

func init() {
	register(&cli.Command{
		Name: "recover", Category: forPublishers,
		Usage: "rebuild a lost or outdated ledger from the tree",
		Description: "Verifies the tree from root.json, shows what it would adopt, and asks first.\n" +
			"Whatever the channel's keys have signed verifies, a thief's work too: read the differences.",
		Flags: []cli.Flag{
			repoFlag(),
			&cli.StringFlag{Name: "root", Usage: "verify from `FILE` (default: the repo's root.json)", TakesFile: true},
			&cli.StringFlag{Name: "since", Usage: "also compare with `FILE`, from 'audit --save'", TakesFile: true},
			&cli.StringSliceFlag{Name: "restart", Usage: "let package `NAME`, which cannot be recovered, begin again with no records"},
			switchFlag("yes", "adopt the tree without asking"),
			dryRunFlag(), jsonFlag(),
		},
		Before: noArguments,
		Action: runRecover,
	})
}

func runRecover(c *cli.Context) error {
	bars := new(progressBars)
	defer bars.clear()
	wanted := repair.RecoverOptions{RootFile: c.String("root"), Since: c.String("since"), Restart: c.StringSlice("restart"), Confirm: func(plan repair.Recovery) (bool, error) {
		if !c.Bool("json") {
			showRecovery(c, plan, say)
		} else if !c.Bool("yes") && !c.Bool("dry-run") {
			showRecovery(c, plan, note)
		}
		if c.Bool("dry-run") || c.Bool("yes") {
			return !c.Bool("dry-run"), nil
		}
		return true, confirm(c, "Adopt this tree?")
	}}
	result, err := repair.Recover(c.Context, c.String("repo"), wanted, publisherOptions(c, bars))
	switch {
	case err != nil && !result.Adopted:
	case c.Bool("json"):
		err = errors.Join(err, printJSON(c, result))
	case result.Adopted:
		say(c, "Adopted the tree, and advanced its online versions by %d.", layout.VersionMargin)
	}
	return err
}

func showRecovery(c *cli.Context, plan repair.Recovery, line func(*cli.Context, string, ...any)) {
	line(c, "Channel %s verifies: %s and %s in %s.", plan.ChannelID,
		plural(plan.Packages, "package"), plural(plan.Records, "record"), strings.Join(plan.Subdirs, ", "))
	if !plan.HadLedger {
		line(c, "There is no ledger to compare it with.")
	}
	for _, difference := range plan.Differences {
		line(c, "  %s: %s", difference.Repo, difference.Detail)
	}
	if plan.Renewed > 0 {
		line(c, "  %s: newer versions of the same content", plural(plan.Renewed, "sub-repo"))
	} else if plan.HadLedger && len(plan.Differences) == 0 {
		line(c, "It does not differ from the ledger.")
	}
}
