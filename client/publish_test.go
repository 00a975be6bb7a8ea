package client_test

import (
	"context"
	"os"
	"path/filepath"

	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/config"
)

const exampleRepodata = `{"info": {"subdir": "noarch"}, "packages.conda": {
	"app-1.0-0.conda": {"name": "app", "version": "1.0", "build": "0", "build_number": 0, "depends": ["lib >=2"]},
	"lib-2.0-0.conda": {"name": "lib", "version": "2.0", "build": "0", "build_number": 0}}}`

// publishExampleChannel does what tufshard init and tufshard publish do.
func publishExampleChannel() (repo string, cleanUp func()) {
	ctx, dir := context.Background(), must(os.MkdirTemp("", "example"))
	repo, input := filepath.Join(dir, "repo"), filepath.Join(dir, "repodata.json")
	check(os.WriteFile(input, []byte(exampleRepodata), 0o644))
	must(publish.Init(ctx, publish.InitOptions{Config: config.Default(repo), Bins: 2}, txn.Options{}))
	publisher := must(txn.Open(ctx, repo, txn.Options{}))
	defer publisher.Close()
	batch := must(ingest.Read(ctx, []string{input}, ingest.Options{}))
	defer batch.Close()
	must(release.Publish(ctx, publisher, batch, release.AddOptions{}))
	return repo, func() { check(os.RemoveAll(dir)) }
}
