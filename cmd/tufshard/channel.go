package main

import (
	"cmp"
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/conda/location"
	"github.com/tufshard/tufshard/internal/publish/frontpage"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/remembered"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

func init() {
	register(&cli.Command{
		Name: "channel", Category: forConsumers,
		Usage: "remember the channels that you trust",
		Subcommands: []*cli.Command{{
			Name: "add", ArgsUsage: "NAME URL",
			Usage: "remember a channel with its root",
			Description: "Get the root or its fingerprint from the channel's operator, by another way than the URL.\n" +
				"With neither, a terminal shows the fingerprint and asks.",
			Flags: append([]cli.Flag{
				&cli.StringFlag{Name: "root", TakesFile: true, Usage: "the channel's root.json `FILE`"},
				&cli.StringFlag{Name: "fingerprint", Usage: "`sha256:HEX`, the hash of any of the channel's roots"},
				&cli.StringSliceFlag{Name: "also", KeepSpace: true, Usage: "the `URL` of a mirror"},
				&cli.StringSliceFlag{Name: "require-owned", Usage: "always insist that the channel's offline key vouches for package `NAME`"},
				&cli.StringFlag{Name: "token-file", TakesFile: true, Usage: "always send the bearer token in `FILE`"},
				channelsFileFlag(), cacheFlag(), jsonFlag(),
			}, networkFlags()...),
			Action: addChannel,
		}, {
			Name: "list", Usage: "show the remembered channels",
			Flags:  []cli.Flag{channelsFileFlag(), jsonFlag()},
			Before: noArguments, Action: listChannels,
		}, {
			Name: "remove", ArgsUsage: "NAME", Usage: "forget a channel, but not what the cache has seen of it",
			Flags:  []cli.Flag{channelsFileFlag()},
			Action: removeChannel,
		}},
	})
}

// shownChannel has no secrets.
type shownChannel struct {
	Name         string   `json:"name"`
	URL          string   `json:"url"`
	Fingerprint  string   `json:"fingerprint"`
	Mirrors      []string `json:"mirrors"`
	RequireOwned []string `json:"require_owned"`
	File         string   `json:"file"`
}

func showChannel(r remembered.Channel) shownChannel {
	shown := shownChannel{r.Name, r.Location().String(), trust.Fingerprint([]byte(r.Root)), nil, r.RequireOwned, r.File}
	for _, mirror := range r.Mirrors {
		at, _ := location.Parse(mirror)
		shown.Mirrors = append(shown.Mirrors, at.String())
	}
	return shown
}

func addChannel(c *cli.Context) error {
	if c.NArg() != 2 || c.Args().Get(1) == "" || c.IsSet("root") && c.IsSet("fingerprint") {
		return usageError(c, "give a name and a URL, and either --root or --fingerprint")
	}
	files, err := remembered.Find(c.String("channels"))
	if err = cmp.Or(err, remembered.CheckName(c.Args().First())); err != nil {
		return err
	}
	r := remembered.Channel{Name: c.Args().First(), URL: absolute(c.Args().Get(1)), RequireOwned: c.StringSlice("require-owned"),
		TokenFile: absolute(c.String("token-file")), File: files.Own}
	for _, mirror := range c.StringSlice("also") {
		r.Mirrors = append(r.Mirrors, absolute(mirror))
	}
	chosen := fromRemembered(r)
	optionsOf, err := readerOptions(c)
	if err = cmp.Or(err, chosen.readToken()); err != nil {
		return err
	}
	options := optionsOf(chosen.Channel)
	if options.Root, err = firstRoot(c, options); err != nil {
		return err
	}
	r.Root = string(options.Root)
	// A channel that is down or has lapsed is still the right one. One that contradicts the root is not.
	if r.BaseURL, err = signedBaseURL(c.Context, options); fault.KindOf(err) == fault.Unavailable || fault.KindOf(err) == fault.Expired {
		note(c, "warning: the channel cannot be verified now: %v", err)
	} else if err != nil {
		return err
	}
	added, err := files.Add(c.Context, r)
	if err != nil {
		return err
	}
	return cmp.Or(followInCondarc(c, files), printResult(c, showChannel(r), nil, func() {
		say(c, "%s %s, at %s, in %s", map[bool]string{true: "Remembered", false: "Already remembered"}[added], r.Name, r.Location(), r.File)
	}))
}

// absolute keeps a path from depending on the current folder.
func absolute(address string) string {
	if full, err := filepath.Abs(address); err == nil && address != "" && !strings.Contains(address, "://") {
		return full
	}
	return address
}

func firstRoot(c *cli.Context, options channel.Options) ([]byte, error) {
	if c.IsSet("root") {
		return readRoot(c.String("root"))
	}
	sites, err := options.Transport.Mirrors(options.Location, options.Token, options.Mirrors...)
	if err != nil {
		return nil, err
	}
	given := c.String("fingerprint")
	if !c.IsSet("fingerprint") {
		if !isTerminal(os.Stdin) {
			return nil, usageError(c, "give --root or --fingerprint; only a terminal is asked whether to trust a channel")
		}
		root, err := channel.NewestRoot(c.Context, sites)
		if err != nil {
			return nil, err
		}
		note(c, "Nothing shows yet that %s is the channel that you mean.", sites[0])
		note(c, "Its root has the fingerprint %s", trust.Fingerprint(root))
		if given, err = ask(c, "Trust it? Answer yes, no, or the fingerprint that its operator gave you"); err != nil || strings.EqualFold(given, "yes") {
			return root, err
		}
		if !strings.Contains(given, ":") {
			return nil, fault.Input.Errorf("the channel was not added")
		}
	}
	fingerprint, err := channel.ParseFingerprint(given)
	if err != nil {
		return nil, err
	}
	return channel.RootByFingerprint(c.Context, sites, fingerprint)
}

func signedBaseURL(ctx context.Context, options channel.Options) (string, error) {
	opened, err := channel.Open(options)
	if err != nil {
		return "", err
	}
	view, err := opened.Refresh(ctx, channel.Plan{Revalidate: true})
	if err == nil {
		err = view.CheckOwned()
	}
	if err = errors.Join(err, opened.Close()); err != nil {
		return "", err
	}
	return view.Description.BaseURL, nil
}

func listChannels(c *cli.Context) error {
	all, err := loadRemembered(c)
	var shown []shownChannel
	for _, r := range all {
		shown = append(shown, showChannel(r))
	}
	return printResult(c, map[string][]shownChannel{"channels": shown}, err, func() {
		if len(shown) == 0 {
			note(c, "No channel is remembered; run 'tufshard channel add'.")
		}
		for _, one := range shown {
			say(c, "%s  %s", one.Name, one.URL)
			say(c, "  root %s, in %s", one.Fingerprint, one.File)
			for _, mirror := range one.Mirrors {
				say(c, "  also %s", mirror)
			}
			if len(one.RequireOwned) > 0 {
				say(c, "  must be owned: %s", strings.Join(one.RequireOwned, ", "))
			}
		}
	})
}

func removeChannel(c *cli.Context) error {
	if c.NArg() != 1 {
		return usageError(c, "name one channel")
	}
	files, err := remembered.Find(c.String("channels"))
	if err == nil {
		err = files.Remove(c.Context, c.Args().First())
	}
	if err != nil {
		return err
	}
	say(c, "Forgot %s", c.Args().First())
	return followInCondarc(c, files)
}

// lineForUsers is the command that makes a publisher's channel a remembered one.
func lineForUsers(repo config.Config, fingerprint string) string {
	return frontpage.Intro{URL: repo.URL, Label: filepath.Base(absolute(repo.Dir)), Fingerprint: fingerprint}.AddLine()
}
