package main

import (
	"bytes"
	"cmp"
	"errors"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/consumer/audit"
	"github.com/tufshard/tufshard/internal/consumer/audit/render"
	"github.com/tufshard/tufshard/internal/state/remembered"
)

func init() {
	// A mirror must not cover for the place under audit.
	flags := slices.DeleteFunc(channelFlags(), func(f cli.Flag) bool { return f.Names()[0] == "mirror" })
	register(&cli.Command{
		Name: "audit", Category: forConsumers,
		Usage: "check every file of a channel, with no secret and no cache",
		Description: "Exits 3 for damage, 4 for expiry and 6 if the channel does not answer.\n" +
			"Hints leave the exit code at 0.",
		Flags: append(flags,
			switchFlag("archives", "also download and check every archive"),
			&cli.StringSliceFlag{Name: "package", Usage: "of the packages, check only `NAME`"},
			&cli.StringFlag{Name: "at", Usage: "judge expiry at `TIME`: 2030-01-31T12:00:00Z, 2030-01-31 or +72h", DefaultText: "now"},
			&cli.StringFlag{Name: "save", Usage: "record what was seen in `FILE`", TakesFile: true},
			&cli.StringFlag{Name: "since", Usage: "compare with the audit saved in `FILE`", TakesFile: true},
			&cli.StringFlag{Name: "html", Usage: "also write the report as one web page to `FILE`", TakesFile: true},
			jsonFlag(),
		),
		Before: noArguments,
		Action: runAudit,
	})
}

func runAudit(c *cli.Context) error {
	at, err := auditTime(c)
	if err != nil {
		return err
	}
	channel, err := channelOptions(c)
	if err != nil {
		return err
	}
	if err := checkAuditOutputs(c); err != nil {
		return err
	}
	if os.Getenv("GOGC") == "" {
		// An audit keeps little and reads gigabytes, so it collects garbage all the time.
		defer debug.SetGCPercent(debug.SetGCPercent(250))
	}
	progress, stop := showTransfers("auditing", channel.Transport)
	report, err := audit.Run(c.Context, audit.Options{
		Channel: channel.Location, Token: channel.Token, Root: channel.Root, Transport: channel.Transport,
		At: at, Packages: c.StringSlice("package"), Archives: c.Bool("archives"), Since: c.String("since"), Save: c.String("save"),
		Progress: progress,
	})
	stop()
	if err != nil {
		return err
	}
	if c.Bool("json") {
		err = printJSON(c, report)
	} else {
		printAudit(c, report)
	}
	if file := c.String("html"); file != "" {
		err = errors.Join(err, writeAuditPage(file, report))
	}
	verdict := report.Err()
	if err != nil || verdict == nil {
		return errors.Join(err, verdict)
	}
	return exitStatus(fault.ExitCode(verdict))
}

// checkAuditOutputs keeps a slip from overwriting an input, or from wasting a long audit.
func checkAuditOutputs(c *cli.Context) error {
	root := cmp.Or(flagOrEnv(c, "root", "TUFSHARD_ROOT")...)
	if files, err := remembered.Find(c.String("channels")); err == nil {
		root = cmp.Or(root, files.Own)
	}
	html, save := c.String("html"), c.String("save")
	if isSameFile(html, save) || isSameFile(html, c.String("since")) || isSameFile(html, root) || isSameFile(save, root) {
		return usageError(c, "--html and --save each need a file of their own")
	}
	if html == "" {
		return nil
	}
	return audit.CheckWritable(html)
}

// isSameFile also knows two names of a file that has yet to be written.
func isSameFile(a, b string) bool {
	return a != "" && b != "" && filepath.Clean(a) == filepath.Clean(b) || existAsOne(a, b)
}

func existAsOne(a, b string) bool {
	one, errOne := os.Stat(a)
	other, errOther := os.Stat(b)
	return errOne == nil && errOther == nil && os.SameFile(one, other)
}

func writeAuditPage(path string, report *audit.Report) error {
	var text bytes.Buffer
	if err := render.HTML(&text, report); err != nil {
		return err
	}
	return os.WriteFile(path, text.Bytes(), 0o644)
}

func auditTime(c *cli.Context) (time.Time, error) {
	if !c.IsSet("at") {
		return time.Now(), nil
	}
	text := strings.TrimSpace(c.String("at"))
	if ahead, err := time.ParseDuration(text); err == nil {
		return time.Now().Add(ahead), nil
	}
	for _, form := range []string{time.RFC3339, time.DateOnly} {
		// The zero time would stand for now.
		if at, err := time.Parse(form, text); err == nil && !at.IsZero() {
			return at, nil
		}
	}
	return time.Time{}, usageError(c, "--at takes a time like 2030-01-31T12:00:00Z, a day like 2030-01-31 or an offset like +72h, not %q", text)
}

func printAudit(c *cli.Context, report *audit.Report) {
	for _, finding := range report.Findings {
		if say(c, "%s", finding); finding.Repair != "" {
			say(c, "  repair: %s", finding.Repair)
		}
	}
	say(c, "%s", render.Scope(report))
	say(c, "%s", render.Verdict(report))
}
