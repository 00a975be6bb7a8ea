package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/conda/location"
	"github.com/tufshard/tufshard/internal/consumer/condaplugin"
	"github.com/tufshard/tufshard/internal/state/remembered"
)

func init() {
	proxyFlags := []cli.Flag{channelsFileFlag(), &cli.StringFlag{Name: "proxy", Value: "http://" + defaultProxyAddress, Usage: "the `URL` of 'tufshard proxy'"}}
	register(&cli.Command{
		Name: "setup", Category: forConsumers,
		Usage: "make conda, pixi or mamba verify the remembered channels",
		Subcommands: []*cli.Command{{
			Name: "conda", Usage: "turn the conda plugin on, in your .condarc",
			Flags: []cli.Flag{channelsFileFlag(),
				&cli.StringFlag{Name: "condarc", TakesFile: true, Usage: "change `FILE`", DefaultText: "$CONDARC or ~/.condarc"},
				switchFlag("check", "change nothing; exit 1 unless conda verifies every remembered channel"),
				switchFlag("undo", "turn it off")},
			Before: noArguments, Action: setUpConda,
		}, {
			Name: "pixi", Usage: "print the settings that send pixi through the proxy",
			Flags: proxyFlags, Before: noArguments, Action: printingSettings(pixiSettings),
		}, {
			Name: "mamba", Usage: "print the settings that send mamba through the proxy",
			Flags: proxyFlags, Before: noArguments, Action: printingSettings(mambaSettings),
		}},
	})
}

func setUpConda(c *cli.Context) (err error) {
	file := c.String("condarc")
	if file == "" {
		if file, err = condaplugin.Condarc(); err != nil {
			return err
		}
	}
	switch {
	case c.Bool("undo") && c.Bool("check"):
		return usageError(c, "--check and --undo exclude each other")
	case c.Bool("undo"):
		return printResult(c, file, condaplugin.WriteEntries(file, nil), func() { say(c, "%s no longer has conda verify any channel.", file) })
	}
	channels, err := channelsToSetUp(c)
	if err != nil {
		return err
	}
	wanted := condaplugin.Entries(channels, absolute(c.String("channels")))
	if c.Bool("check") {
		if _, entries, err := condaplugin.ReadEntries(file); err != nil || !slices.Equal(entries, wanted) {
			return cmp.Or(err, fmt.Errorf("%s does not have conda verify every remembered channel; run 'tufshard setup conda'", file))
		}
	} else {
		if err := condaplugin.WriteEntries(file, wanted); err != nil {
			return err
		}
		say(c, "Set up %s in %s. If conda has used them before, run 'conda clean --all' once.", plural(len(channels), "channel"), file)
	}
	report, err := condaplugin.Probe(c.Context)
	if errors.Is(err, condaplugin.ErrNoConda) && !c.Bool("check") {
		note(c, "warning: %v; once there is one, run 'tufshard setup conda --check'", err)
		return nil
	}
	for _, r := range channels {
		if err == nil && !strings.Contains(report, r.Location().URL()) {
			return fmt.Errorf("conda does not verify %s; it may not read %s", r.Name, file)
		}
	}
	for line := range strings.Lines(report) {
		say(c, "%s", strings.TrimSpace(line))
	}
	return err
}

func channelsToSetUp(c *cli.Context) ([]remembered.Channel, error) {
	channels, err := loadRemembered(c)
	if err == nil && len(channels) == 0 {
		err = fault.Input.Errorf("no channel is remembered; run 'tufshard channel add' first")
	}
	return channels, err
}

// followInCondarc keeps the plugin in step with the file of channels that it was turned on for.
func followInCondarc(c *cli.Context, files remembered.Files) error {
	file, err := condaplugin.Condarc()
	_, entries, readErr := condaplugin.ReadEntries(file)
	if usable := err == nil && readErr == nil; !usable || len(entries) == 0 || entries[0].ChannelsFile != absolute(c.String("channels")) {
		return nil
	}
	channels, err := files.Load()
	wanted := condaplugin.Entries(channels, entries[0].ChannelsFile)
	if err != nil || slices.Equal(entries, wanted) {
		return err
	}
	if err := condaplugin.WriteEntries(file, wanted); err != nil {
		return err
	}
	if note(c, "conda now verifies %s, by %s.", plural(len(channels), "channel"), file); len(channels) == 0 {
		note(c, "Run 'tufshard setup conda' again once you have added one.")
	}
	return nil
}

// clientSettings is a part of a client's file. mirror is the format of a line, with a channel's URL and the proxy's.
type clientSettings struct{ place, head, mirror string }

var (
	pixiSettings  = clientSettings{"~/.pixi/config.toml, or a project's .pixi/config.toml", "[mirrors]", "%q = [%q]"}
	mambaSettings = clientSettings{"~/.mambarc", "mirrored_channels:", "  %q: [%q]"}
)

func printingSettings(settings clientSettings) cli.ActionFunc {
	return func(c *cli.Context) error {
		channels, err := channelsToSetUp(c)
		if err != nil {
			return err
		}
		say(c, "# Put this in %s.", settings.place)
		say(c, "# Keep 'tufshard proxy' running, and clear the client's caches once.")
		say(c, "%s", settings.head)
		for _, r := range channels {
			for _, address := range append([]string{r.URL}, r.Mirrors...) {
				at, _ := location.Parse(address)
				say(c, settings.mirror, at.URL(), strings.TrimRight(c.String("proxy"), "/")+"/"+r.Name)
			}
		}
		return nil
	}
}
