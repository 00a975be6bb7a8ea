package main

import (
	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/config"
	"github.com/tufshard/tufshard/internal/static"
)

func init() {
	register(&cli.Command{
		Name:        "serve",
		Category:    forPublishers,
		Usage:       "serve the published tree over HTTP",
		Description: "Prints its URL as the first line of standard output, and runs until it is interrupted.",
		Flags:       append([]cli.Flag{repoFlag()}, listenFlags("127.0.0.1:8080")...),
		Action:      serveTree,
	})
}

// serveTree opens neither the keys nor the ledger.
func serveTree(c *cli.Context) error {
	if err := noArguments(c); err != nil {
		return err
	}
	settings, err := config.Load(c.String("repo"))
	if err != nil {
		return err
	}
	tree, err := settings.OpenStore(c.Context)
	if err != nil {
		return err
	}
	return static.Serve(c.Context, endpoint(c), static.Handler(tree), c.App.Writer)
}
