package main

import (
	"cmp"
	"errors"
	"log/slog"
	"os"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/conda/installable"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/server/service"
	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/server/service/token"
)

// This file holds what the commands share that go through the service's queue.

func serverFlag() cli.Flag {
	return &cli.StringFlag{Name: "server", Usage: "use the indexer service at `URL`, and not --repo, with the token in TUFSHARD_TOKEN or as a trusted CI job"}
}

func noWaitFlag() cli.Flag {
	return switchFlag("no-wait", "with --server, return as soon as the change is queued")
}

func queueFlags() []cli.Flag {
	return []cli.Flag{
		serverFlag(), noWaitFlag(),
		&cli.StringFlag{Name: "stage", Usage: "keep the change invisible until 'tufshard stage commit `NAME`'"},
	}
}

// usesQueue goes by what is set, so that an empty variable in --stage "$X" does not publish at once.
func usesQueue(c *cli.Context) bool { return c.IsSet("server") || c.IsSet("stage") }

func checkQueueFlags(c *cli.Context) error {
	switch {
	case usesQueue(c) && (c.Bool("sync") || c.Bool("dry-run")):
		return usageError(c, "--sync and --dry-run do not go with --server or --stage")
	case usesQueue(c) && (c.Bool("import") || c.IsSet("max-remove")):
		return usageError(c, "--import and --max-remove do not go with --server or --stage: the service dates what it takes, and has its own max_remove")
	case c.IsSet("stage"):
		return token.CheckLabel("stage", c.String("stage"))
	}
	return nil
}

// withQueue reaches the queue through --server, or else in --repo.
func withQueue(c *cli.Context, use func(*api.Client) error) error {
	if !c.IsSet("server") {
		log := slog.New(slog.NewTextHandler(c.App.ErrWriter, &slog.HandlerOptions{Level: slog.LevelError}))
		return service.WithLocal(c.Context, c.String("repo"), txn.LocalActor(), log, use)
	}
	client, err := api.FromEnvironment(c.String("server"), os.Getenv)
	if err != nil {
		return err
	}
	defer client.Close()
	return use(client)
}

func queueInputs(c *cli.Context) error {
	batch, err := readInputs(c, c.Args().Slice())
	if err != nil {
		return err
	}
	defer batch.Close()
	for subdir, given := range batch.Subdirs {
		if given.Extra != nil {
			note(c, "warning: the input's info for %s is left out, since a queued change covers one package", subdir)
		}
	}
	if len(batch.OddFiles) > 0 {
		odd := batch.OddFiles[0]
		return usageError(c, "the file name %q does not parse to its package, %s, which --server and --stage require", odd.FileName, odd.Name)
	}
	for packages, err := range batch.Chunks() { // the service has only its own log for these
		if err != nil {
			return err
		}
		for _, pkg := range packages {
			for subdir, records := range pkg.Shards {
				if flaws := installable.Doubtful(records); len(flaws) > 0 {
					note(c, "warning: %s in %s: %s", pkg.Name, subdir, installable.Summary(flaws))
				}
			}
		}
	}
	return deliver(c, api.Uploads(batch), batch.Skipped, false)
}

// queuedResult's report covers the changes that have been signed.
type queuedResult struct {
	publishResult
	Changes []api.Change `json:"changes"`
}

func deliver(c *cli.Context, requests api.Requests, skipped []ingest.Problem, inOrder bool) error {
	return withQueue(c, func(queue *api.Client) error {
		changes, err := queue.Deliver(c.Context, requests, api.DeliverOptions{
			SendOptions: api.SendOptions{Stage: c.String("stage"), Replace: c.Bool("replace")},
			NoWait:      c.Bool("no-wait") && c.IsSet("server"), InOrder: inOrder,
		})
		if err != nil && len(changes) == 0 {
			return err
		}
		if slices.ContainsFunc(changes, func(change api.Change) bool { return !change.Settled() && !change.IndexerAlive }) {
			note(c, "The indexer's heartbeat is stale. The change is queued, and goes ahead when the indexer is back.")
		}
		result := queuedResult{publishResult{resultOf(c, api.Total(changes)), skipped}, changes}
		return errors.Join(err, printResult(c, result, nil, func() {
			noteSkipped(c, skipped)
			sayQueued(c, changes)
		}))
	})
}

func sayQueued(c *cli.Context, changes []api.Change) {
	var staged int
	var published []api.Change
	for _, change := range changes {
		switch change.State {
		case api.Published:
			published = append(published, change)
		case api.Staged:
			staged++
		case api.Queued, api.Signed:
			say(c, "Change %d (%s) is queued.", change.ID, cmp.Or(change.Package, "stage "+change.Stage))
		}
	}
	if staged > 0 {
		say(c, "Staged %s; publish with 'tufshard stage commit %s'.", plural(staged, "change"), changes[0].Stage)
	}
	if len(published) > 0 || len(changes) == 0 {
		sayReport(c, api.Total(published))
	}
}
