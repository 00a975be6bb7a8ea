package main

import (
	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/consumer/query"
)

func init() {
	register(&cli.Command{
		Name:      "whoneeds",
		Category:  forConsumers,
		Usage:     "list the verified records that depend on what a spec matches",
		ArgsUsage: "SPEC",
		Description: "For 'openssl <3', these are the records with a dependency that some openssl below 3 would satisfy.\n" +
			"Run 'tufshard index' to make this fast.",
		Flags:  questionFlags(),
		Action: answering(query.WhoNeeds),
	})
}
