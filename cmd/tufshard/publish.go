package main

import (
	"cmp"
	"os"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/server/service/api"
)

func init() {
	register(&cli.Command{
		Name: "publish", Category: forPublishers, ArgsUsage: "INPUT...",
		Usage: "add packages to the channel, and sign them",
		Description: "An INPUT is a repodata.json (also .zst, .bz2 or .gz), a .conda or .tar.bz2 archive,\n" +
			"a folder of those, a channel folder, or another channel's URL.\n" +
			"It can also be the submission of an owned package, from 'tufshard owner sign'.",
		Flags: slices.Concat([]cli.Flag{
			repoFlag(),
			&cli.StringFlag{Name: "subdir", Usage: "the `SUBDIR` of an input that does not say"},
			switchFlag("sync", "also remove, from the input's subdirs, the records that it lacks"),
			switchFlag("replace", "let a published file name get other contents"),
			switchFlag("skip-invalid", "publish the valid records, and list the others"),
			switchFlag("import", "for a channel that is moved over: take a missing indexed_timestamp from timestamp"),
			&cli.StringFlag{Name: "token-file", Usage: "a `FILE` with the bearer token for a URL [the token itself: $TUFSHARD_CHANNEL_TOKEN]", TakesFile: true},
			dryRunFlag(), jsonFlag(),
		}, removalFlags(), queueFlags(), networkFlags()),
		Before: checkQueueFlags,
		Action: runPublish,
	})
}

type publishResult struct {
	reportResult
	Skipped []ingest.Problem `json:"skipped"`
}

func runPublish(c *cli.Context) error {
	if c.NArg() == 0 {
		return usageError(c, "name something to publish")
	}
	if slices.ContainsFunc(c.Args().Slice(), owner.IsSubmission) {
		return publishSubmissions(c)
	}
	if usesQueue(c) {
		return queueInputs(c)
	}
	return withPublisher(c, func(p *txn.Publisher) error {
		batch, err := readInputs(c, c.Args().Slice())
		if err != nil {
			return err
		}
		defer batch.Close()
		report, err := askIfMuch(c, func(askFirst bool) (release.Report, error) {
			options := addOptions(c)
			options.AskFirst = askFirst
			return release.Publish(c.Context, p, batch, options)
		})
		return printPublished(c, report, batch.Skipped, err)
	})
}

func addOptions(c *cli.Context) release.AddOptions {
	return release.AddOptions{Sync: c.Bool("sync"), Replace: c.Bool("replace"), DryRun: c.Bool("dry-run")}
}

func printPublished(c *cli.Context, report release.Report, skipped []ingest.Problem, err error) error {
	return printResult(c, publishResult{resultOf(c, report), skipped}, err, func() {
		noteSkipped(c, skipped)
		sayReport(c, report)
	})
}

func noteSkipped(c *cli.Context, skipped []ingest.Problem) {
	for _, problem := range skipped {
		note(c, "skipped %s", problem)
	}
}

func readInputs(c *cli.Context, inputs []string) (*ingest.Batch, error) {
	batch, err := readInputsWith(c, inputs, ingest.Options{SkipInvalid: c.Bool("skip-invalid"), Import: c.Bool("import")})
	if err != nil {
		return nil, err
	}
	for _, warning := range batch.Warnings {
		note(c, "warning: %s", warning)
	}
	return batch, nil
}

func readInputsWith(c *cli.Context, inputs []string, options ingest.Options) (*ingest.Batch, error) {
	source := chosenChannel{Token: strings.TrimSpace(os.Getenv("TUFSHARD_CHANNEL_TOKEN")), tokenFile: c.String("token-file")}
	network, err := transport.New(transport.Options{
		Concurrency: c.Int("concurrency"), Timeout: c.Duration("timeout"), CAFile: cmp.Or(c.String("ca-file"), os.Getenv("TUFSHARD_CA_FILE")),
	})
	if err = cmp.Or(err, source.readToken()); err != nil {
		return nil, err
	}
	defer network.Close()
	options.Subdir, options.Download = c.String("subdir"), (&transport.Downloader{Client: network, Token: source.Token}).Download
	return ingest.Read(c.Context, inputs, options)
}

func publishSubmissions(c *cli.Context) error {
	for _, input := range c.Args().Slice() {
		if !owner.IsSubmission(input) {
			return usageError(c, "%s is not a submission, so publish it in a command of its own", input)
		}
	}
	if c.Bool("sync") || c.Bool("skip-invalid") || c.Bool("import") || c.IsSet("subdir") {
		return usageError(c, "a submission is published as it was signed, without --sync, --skip-invalid, --import or --subdir")
	}
	return owner.WithSubmissions(c.Args().Slice(), func(submissions []*owner.Submission) error {
		if usesQueue(c) {
			return deliver(c, api.Submissions(submissions, c.Args().Slice()), nil, true)
		}
		return withPublisher(c, func(p *txn.Publisher) error {
			report, err := release.Submit(c.Context, p, submissions, addOptions(c))
			return printPublished(c, report, nil, err)
		})
	})
}
