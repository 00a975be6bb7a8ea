package publisher_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/publisher"
)

// A channel is made, published to and given new keys, and a client verifies it.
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

	_, err = repo.Rotate(ctx, []publisher.Role{publisher.Content}, publisher.RotateOptions{Passphrase: passphrase})
	check(err)

	reader, err := client.New(client.Options{}, client.Channel{URL: repo.Location(), Root: root})
	check(err)
	defer reader.Close()
	result, err := reader.Fetch(ctx, client.Request{Specs: []string{"app"}, Subdir: "noarch"})
	check(err)
	fmt.Println("verified", len(result.Packages), "packages")
	// Output:
	// signed [app lib]
	// verified 2 packages
}

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}
