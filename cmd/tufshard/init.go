package main

import (
	"os"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

func init() {
	defaults := config.Default("")
	register(&cli.Command{
		Name: "init", Category: forPublishers, ArgsUsage: "DIR",
		Usage: "make a repo with its keys and an empty channel",
		Flags: []cli.Flag{
			&cli.IntFlag{Name: "bins", Value: publish.DefaultBins, Usage: "spread the names over `N` bins: a power of two, about an eighth of the names"},
			&cli.StringFlag{Name: "url", Usage: "users will find the channel at `URL`"},
			&cli.StringFlag{Name: "base-url", Usage: "archives are hosted at `URL`/SUBDIR/FILE, not in the tree"},
			&cli.DurationFlag{Name: "timestamp-lifetime", Value: defaults.Lifetimes.Timestamp.Duration, DefaultText: "168h", Usage: "timestamps last for `DURATION`"},
			switchFlag("no-repodata-json", "write only shards, and no repodata.json"),
			&cli.StringFlag{Name: "store", Value: defaults.Store, Usage: "publish to `LOCATION`: a folder, relative to DIR, or s3://bucket/prefix"},
			&cli.StringFlag{Name: "s3-endpoint", Usage: "`URL` of an S3-compatible server"},
			&cli.StringFlag{Name: "ledger", Value: defaults.Ledger, Usage: "keep the ledger at `LOCATION`: a file, relative to DIR, a postgres:// URL, or s3://bucket/prefix"},
			passphraseFileFlag(), noPassphraseFlag(), jsonFlag(),
		},
		Action: runInit,
	})
}

type initResult struct {
	ChannelID   string `json:"channel_id"`
	Root        string `json:"root"`
	Store       string `json:"store"`
	OfflineKeys string `json:"offline_keys"`
	OnlineKeys  string `json:"online_keys"`
	Fingerprint string `json:"fingerprint"`
}

func runInit(c *cli.Context) error {
	if c.NArg() != 1 || c.Args().First() == "" {
		return usageError(c, "name one folder for the new repo")
	}
	settings := config.Default(c.Args().First())
	settings.URL, settings.BaseURL, settings.RepodataJSON = c.String("url"), c.String("base-url"), !c.Bool("no-repodata-json")
	settings.Store, settings.S3.Endpoint, settings.Ledger = c.String("store"), c.String("s3-endpoint"), c.String("ledger")
	settings.Lifetimes.Timestamp.Duration = c.Duration("timestamp-lifetime")
	id, err := publish.Init(c.Context, publish.InitOptions{
		Config: settings, Bins: c.Int("bins"), Passphrase: func() ([]byte, error) { return newPassphrase(c) },
	}, publisherOptions(c, new(progressBars)))
	if err != nil {
		return err
	}
	root, err := os.ReadFile(settings.RootFile())
	result := initResult{id, settings.RootFile(), settings.Path(settings.Store), settings.OfflineKeys(), settings.OnlineKeys(), trust.Fingerprint(root)}
	return printResult(c, result, err, func() {
		say(c, "Made channel %s.", id)
		say(c, "  Hand to clients:  %s", result.Root)
		say(c, "  Host publicly:    %s", result.Store)
		say(c, "  Move offline:     %s (publishing does not need it)", result.OfflineKeys)
		say(c, "  Keep secret here: %s", result.OnlineKeys)
		say(c, "Your users run: %s", lineForUsers(settings, result.Fingerprint))
		say(c, "Add packages with 'tufshard publish'. Timestamps last %s, so schedule 'tufshard renew' well within half of that.", settings.Lifetimes.Timestamp)
	})
}
