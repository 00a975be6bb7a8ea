package main

import (
	"errors"
	"log/slog"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/server/service"
	"github.com/tufshard/tufshard/internal/server/static"
)

func init() {
	register(&cli.Command{
		Name:        "serve",
		Category:    forPublishers,
		Usage:       "serve the published tree over HTTP, and with --uploads run the indexer service",
		Description: "Prints its URL as the first line of standard output, and runs until it is interrupted.",
		Flags: append([]cli.Flag{
			repoFlag(),
			switchFlag("uploads", "accept changes over HTTP, publish them, renew metadata and collect garbage"),
			switchFlag("no-indexer", "with --uploads, only queue changes for another process; needs no keys"),
			switchFlag("log-json", "write the log as JSON lines"),
		}, listenFlags("127.0.0.1:8080")...),
		Before: noArguments,
		Action: runServe,
	})
}

func runServe(c *cli.Context) (err error) {
	if c.Bool("no-indexer") && !c.Bool("uploads") {
		return usageError(c, "--no-indexer needs --uploads")
	}
	log := slog.New(slog.NewTextHandler(c.App.ErrWriter, nil))
	if c.Bool("log-json") {
		log = slog.New(slog.NewJSONHandler(c.App.ErrWriter, nil))
	}
	slog.SetDefault(log)
	s, err := service.Open(c.Context, c.String("repo"), service.Options{Log: log, NoUploads: !c.Bool("uploads"), NoIndexer: c.Bool("no-indexer")})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	listener, err := static.Listen(endpoint(c))
	if err != nil {
		return err
	}
	defer listener.Close()
	return s.Serve(c.Context, listener, func() { say(c, "%s", listener.URL) })
}
