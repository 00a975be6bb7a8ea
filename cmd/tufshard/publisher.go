package main

import (
	"errors"
	"math"
	"os"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/publisher"
)

// This file holds what the publisher's commands share.

func repoFlag() cli.Flag {
	return &cli.StringFlag{Name: "repo", Value: ".", EnvVars: []string{"TUFSHARD_REPO"}, Usage: "the repo folder `DIR`", TakesFile: true}
}

func switchFlag(name, usage string) cli.Flag {
	return &cli.BoolFlag{Name: name, Usage: usage, DisableDefaultText: true}
}

func dryRunFlag() cli.Flag { return switchFlag("dry-run", "say what would change, and change nothing") }

// withPublisher opens the repo for the length of one call.
func withPublisher(c *cli.Context, use func(*txn.Publisher) error) error {
	bars := new(progressBars)
	defer bars.clear()
	p, err := txn.Open(c.Context, c.String("repo"), publisherOptions(c, bars))
	if err != nil {
		return err
	}
	if c.IsSet("max-remove") {
		p.Config.MaxRemove = new(int(min(c.Uint("max-remove"), math.MaxInt32)))
	}
	return errors.Join(use(p), p.Close())
}

func removalFlags() []cli.Flag {
	return []cli.Flag{
		&cli.UintFlag{Name: "max-remove", Usage: "refuse to remove more than `N` files", DefaultText: "the setting max_remove"},
		switchFlag("yes", "do not ask first"),
	}
}

// askIfMuch runs a change again once a person has agreed to what it removes.
// It asks between the two, so that no other publisher waits for the answer.
func askIfMuch(c *cli.Context, change func(askFirst bool) (release.Report, error)) (release.Report, error) {
	report, err := change(!c.Bool("yes") && isTerminal(os.Stdin))
	if much, ok := errors.AsType[*release.MuchRemoved](err); ok {
		if err = confirm(c, much.Error()+" Go ahead?"); err == nil {
			return change(false)
		}
	}
	return report, err
}

// withRepo is withPublisher for what the public package can do.
func withRepo(c *cli.Context, use func(*publisher.Repo) error) error {
	bars := new(progressBars)
	defer bars.clear()
	repo, err := publisher.Open(c.Context, c.String("repo"), publisher.Options{Notify: publisherOptions(c, bars).Warn, Progress: bars.show})
	if err != nil {
		return err
	}
	return errors.Join(use(repo), repo.Close())
}

func publisherOptions(c *cli.Context, bars *progressBars) txn.Options {
	const maxWarnings = 50
	warnings := 0
	return txn.Options{Progress: bars.show, Warn: func(message string) {
		bars.clear()
		if warnings++; warnings <= maxWarnings {
			note(c, "warning: %s", message)
		} else if warnings == maxWarnings+1 {
			note(c, "warning: more warnings are not shown")
		}
	}}
}

// printResult returns a call's error, or else prints its result: with --json as that, and otherwise in words.
func printResult[T any](c *cli.Context, result T, err error, inWords func()) error {
	switch {
	case err != nil:
		return err
	case c.Bool("json"):
		return printJSON(c, result)
	}
	inWords()
	return nil
}

// reportResult is the JSON of a command that changes packages.
type reportResult struct {
	DryRun bool `json:"dry_run"`
	publisher.Report
}

func resultOf(c *cli.Context, report release.Report) reportResult {
	return reportResult{c.Bool("dry-run"), publisher.Report(report)}
}

// printReport is printResult for a command that changes packages.
func printReport(c *cli.Context, report release.Report, err error) error {
	return printResult(c, resultOf(c, report), err, func() { sayReport(c, report) })
}

func sayReport(c *cli.Context, report release.Report) {
	for _, file := range report.Files {
		say(c, "%s", file)
	}
	verb := "Signed"
	if c.Bool("dry-run") {
		verb = "Would sign"
	}
	switch counts := report.Counts(); {
	case len(report.Packages) == 0 && counts == "":
		say(c, "No package changed.")
	case counts == "":
		say(c, "%s %s.", verb, plural(len(report.Packages), "package"))
	default:
		say(c, "%s %s (%d new). Files: %s.", verb, plural(len(report.Packages), "package"), report.NewPackages, counts)
	}
}
