package publisher_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/client/audit"
	"github.com/tufshard/tufshard/publisher"
)

// A channel is made, published to and given new keys. Then it is fetched from and audited.
func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "channel")
	check(err)
	defer os.RemoveAll(dir)

	passphrase := []byte("from a secret manager")
	repo, err := publisher.Create(ctx, dir, publisher.Settings{Passphrase: passphrase, Bins: 2}, publisher.Options{})
	check(err)
	defer repo.Close()
	root, err := repo.Root() // clients get this once
	check(err)

	report, err := repo.Publish(ctx, []string{"testdata/noarch/repodata.json"}, publisher.PublishOptions{})
	check(err)
	fmt.Println("signed", report.Packages)

	_, err = repo.Rotate(ctx, []publisher.Role{publisher.Root, publisher.Content}, publisher.RotateOptions{Passphrase: passphrase})
	check(err)

	channel := client.Channel{URL: repo.Location(), Root: root}
	reader, err := client.New(client.Options{}, channel)
	check(err)
	defer reader.Close()
	result, err := reader.Fetch(ctx, client.Request{Specs: []string{"app"}, Subdir: "noarch"})
	check(err)
	fmt.Println("verified", len(result.Packages), "packages under root", result.Packages[0].Chain()[0].Version)

	audited, err := audit.Run(ctx, channel, audit.Options{})
	check(err)
	fmt.Println("the audit has", len(audited.Findings), "findings")
	// Output:
	// signed [app lib]
	// verified 2 packages under root 2
	// the audit has 0 findings
}

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}
