package main

import (
	"errors"
	"os"
	"os/user"
	"sync"

	"github.com/schollz/progressbar/v3"
	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/publish"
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
func withPublisher(c *cli.Context, use func(*publish.Publisher) error) error {
	bars := new(progressBars)
	defer bars.clear()
	p, err := publish.Open(c.Context, c.String("repo"), publisherOptions(c, bars))
	if err != nil {
		return err
	}
	return errors.Join(use(p), p.Close())
}

func publisherOptions(c *cli.Context, bars *progressBars) publish.Options {
	const maxWarnings = 50
	warnings := 0
	return publish.Options{Actor: localActor(), Progress: bars.show, Warn: func(message string) {
		bars.clear()
		if warnings++; warnings <= maxWarnings {
			note(c, "warning: %s", message)
		} else if warnings == maxWarnings+1 {
			note(c, "warning: more warnings are not shown")
		}
	}}
}

// localActor is who the journal says ran a command.
func localActor() string {
	name := "unknown"
	if current, err := user.Current(); err == nil {
		name = current.Username
	}
	host, _ := os.Hostname()
	return name + "@" + host
}

// progressBars shows one job at a time.
type progressBars struct {
	mu  sync.Mutex
	job string
	bar *progressbar.ProgressBar
}

func (p *progressBars) show(job string, done, total int) {
	if done >= total {
		p.clear()
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.bar == nil || p.job != job {
		p.job, p.bar = job, newBar(job, int64(total))
	}
	_ = p.bar.Set(done)
}

func (p *progressBars) clear() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.bar != nil {
		_ = p.bar.Clear()
		p.bar = nil
	}
}

// printReport prints the result of a command that changes packages.
func printReport(c *cli.Context, report publish.Report) error {
	if c.Bool("json") {
		return printJSON(c, report)
	}
	for _, file := range report.Files {
		say(c, "%s", file)
	}
	verb := "Signed"
	if report.DryRun {
		verb = "Would sign"
	}
	switch counts := report.String(); {
	case len(report.Packages) == 0 && counts == "":
		say(c, "No package changed.")
	case counts == "":
		say(c, "%s %s.", verb, plural(len(report.Packages), "package"))
	default:
		say(c, "%s %s (%d new). Files: %s.", verb, plural(len(report.Packages), "package"), report.NewPackages, counts)
	}
	return nil
}
