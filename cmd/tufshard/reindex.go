package main

import (
	"errors"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/publish"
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
			return withPublisher(c, func(p *publish.Publisher) error { return runReindex(c, p) })
		},
	})
}

func runReindex(c *cli.Context, p *publish.Publisher) (err error) {
	options := publish.ReindexOptions{Update: c.StringSlice("update")}
	if inputs := c.StringSlice("from"); len(inputs) > 0 {
		if options.From, err = readInputs(c, inputs); err != nil {
			return err
		}
		defer options.From.Close()
	}
	repair, err := p.Reindex(c.Context, options)
	if err != nil && len(repair.Files) == 0 {
		return err
	}
	if c.Bool("json") {
		return errors.Join(err, printJSON(c, repair))
	}
	for _, file := range repair.Files {
		say(c, "%s", file)
	}
	say(c, "Repaired %s.", plural(len(repair.Files), "file"))
	return err
}
