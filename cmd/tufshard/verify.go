package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/conda/location"
	"github.com/tufshard/tufshard/internal/conda/lockfile"
	"github.com/tufshard/tufshard/internal/consumer/verify"
	"github.com/tufshard/tufshard/internal/reader/channel"
)

func init() {
	register(&cli.Command{
		Name: "verify", Category: forConsumers, ArgsUsage: "PATH...",
		Usage: "check lock files and environments against what their channels sign",
		Description: "A PATH is a pixi.lock, a conda-lock.yml, an explicit list or an environment's folder. For an environment\n" +
			"it checks the records, not the unpacked files. It uses every remembered channel, unless -c names some.\n" +
			"Exits 3 if a hash differs, 5 if a file is not signed, and 1 if an entry is on no such channel or has no SHA-256.",
		Flags: consumerFlags(refreshFlag(), jsonFlag(),
			&cli.StringSliceFlag{Name: "allow-unsigned", KeepSpace: true, Usage: "pass over the entries of the channel at `URL`"},
			switchFlag("allow-md5", "accept entries that have only an MD5")),
		Action: verifyLocks,
	})
}

func verifyLocks(c *cli.Context) (err error) {
	if c.NArg() == 0 {
		return usageError(c, "name a lock file or an environment's folder")
	}
	delayFirstCollection()
	options := verify.Options{AllowMD5: c.Bool("allow-md5"), Refresh: c.Bool("refresh")}
	for _, address := range c.StringSlice("allow-unsigned") {
		at, err := location.Parse(address)
		if _, statErr := os.Stat(address); err != nil || statErr != nil && !strings.Contains(address, "://") {
			return usageError(c, "--allow-unsigned takes a channel's whole URL, or a folder")
		}
		options.Unsigned = append(options.Unsigned, at)
	}
	locks, err := parallel.MapAll(c.Context, runtime.GOMAXPROCS(0), c.Args().Slice(), func(_ context.Context, path string) (*lockfile.Lock, error) { return lockfile.Read(path) })
	if err != nil {
		return err
	}
	chosen, err := chooseChannels(c, everyOne)
	if err != nil {
		return err
	}
	optionsOf, err := readerOptions(c)
	if err != nil {
		return err
	}
	var channels []*verify.Channel
	for _, one := range chosen {
		opened, openErr := channel.Open(optionsOf(one.Channel))
		if openErr != nil {
			return openErr
		}
		defer func() { err = cmp.Or(err, opened.Close()) }()
		channels = append(channels, one.toVerify(opened))
	}
	report, err := verify.Locks(c.Context, channels, locks, options)
	if err := printResult(c, report, err, func() { printVerdicts(c, report) }); err != nil || report.Err() == nil {
		return err
	}
	return exitStatus(fault.ExitCode(report.Err()))
}

func (one chosenChannel) toVerify(opened *channel.Channel) *verify.Channel {
	return &verify.Channel{Channel: opened, Name: cmp.Or(one.name, opened.URL()), BaseURL: one.baseURL}
}

func printVerdicts(c *cli.Context, report *verify.Report) {
	const longMessage = 120
	for _, remark := range report.Notes {
		say(c, "note: %s: %s", strings.TrimSuffix(remark.Path+": "+remark.URL, ": "), remark.Message)
	}
	previous := ""
	for _, failure := range report.Failures {
		message := strings.ReplaceAll(failure.Message, "\n", "; ")
		if failure.Message == previous && len(message) > longMessage { // a channel that is down fails hundreds alike
			message = "the same"
		}
		say(c, "failed: %s: %s: %s", failure.Path, cmp.Or(failure.URL, failure.Package), message)
		previous = failure.Message
	}
	summary := fmt.Sprintf("%s verified, %d failed", plural(report.Verified, "package"), len(report.Failures))
	if report.Unsigned+report.PyPI+report.Source > 0 {
		summary += fmt.Sprintf("; passed over %d unsigned, %d from PyPI and %d from source", report.Unsigned, report.PyPI, report.Source)
	}
	if slices.ContainsFunc(report.Failures, func(f verify.Remark) bool { return f.Message == verify.ErrNoChannel.Error() }) {
		note(c, "tufshard: remember a signed channel with 'tufshard channel add', or pass over another with --allow-unsigned URL")
	}
	say(c, "%s", summary)
}
