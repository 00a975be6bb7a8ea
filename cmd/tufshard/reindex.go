package main

import (
	"errors"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/publish/repair"
	"github.com/tufshard/tufshard/internal/publish/txn"
)

func init() {
	register(&cli.Command{
		Name: "reindex", Category: forPublishers,
		Usage: "repair the tree from the ledger",
		Flags: []cli.Flag{
			repoFlag(),
			&cli.StringSliceFlag{Name: "update", Usage: "of the packages, look only at `NAME[/VERSION]`"},
			&cli.StringSliceFlag{Name: "from", Usage: "look for lost records in `INPUT`; only those with the recorded hash are taken", TakesFile: true},
			&cli.StringFlag{Name: "subdir", Usage: "the `SUBDIR` of an input that does not say"},
			jsonFlag(),
		},
		Before: noArguments,
		Action: func(c *cli.Context) error {
			return withPublisher(c, func(p *txn.Publisher) error { return runReindex(c, p) })
		},
	})
}

func runReindex(c *cli.Context, p *txn.Publisher) error {
	options := repair.ReindexOptions{Update: c.StringSlice("update")}
	if inputs := c.StringSlice("from"); len(inputs) > 0 {
		// The shard may be older than what publish now does to records.
		for _, verbatim := range []bool{true, false} {
			batch, err := readInputsWith(c, inputs, ingest.Options{Verbatim: verbatim, SkipInvalid: !verbatim})
			if err != nil {
				return err
			}
			defer batch.Close()
			options.From = append(options.From, batch)
		}
	}
	result, err := repair.Reindex(c.Context, p, options)
	if err != nil && len(result.Files) == 0 {
		return err
	}
	return errors.Join(err, printResult(c, result, nil, func() {
		for _, file := range result.Files {
			say(c, "%s", file)
		}
		say(c, "Repaired %s.", plural(len(result.Files), "file"))
	}))
}
