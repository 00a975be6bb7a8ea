package main

import (
	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/conda/patch"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/txn"
)

func init() {
	register(&cli.Command{
		Name: "patch", Category: forPublishers, ArgsUsage: "FILE-OR-FOLDER",
		Usage: "apply patch_instructions.json, or a patch package",
		Description: "The instructions replace a subdir's earlier ones. They apply to the unpatched records,\n" +
			"and to those that are published later.",
		Flags: []cli.Flag{
			repoFlag(), &cli.StringFlag{Name: "subdir", Usage: "the `SUBDIR` that the instructions are for"}, dryRunFlag(), jsonFlag(),
		},
		Action: runPatch,
	})
}

func runPatch(c *cli.Context) error {
	if c.NArg() != 1 {
		return usageError(c, "name one file or folder of patch instructions")
	}
	return withPublisher(c, func(p *txn.Publisher) error {
		instructions, err := patch.Read(c.Args().First(), c.String("subdir"))
		if err != nil {
			return err
		}
		report, err := release.Patch(c.Context, p, instructions, c.Bool("dry-run"))
		return printReport(c, report, err)
	})
}
