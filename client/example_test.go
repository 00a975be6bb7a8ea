package client_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/tufshard/tufshard/client"
)

func Example() {
	dir, cleanUp := publishExampleChannel()
	defer cleanUp()

	root, err := os.ReadFile(filepath.Join(dir, "root.json"))
	if err != nil {
		log.Panic(err)
	}
	channel := client.Channel{URL: filepath.Join(dir, "public"), Root: root} // or an https URL
	c, err := client.New(client.Options{CacheDir: filepath.Join(dir, "cache")}, channel)
	if err != nil {
		log.Panic(err)
	}
	defer c.Close()

	result, err := c.Fetch(context.Background(), client.Request{Specs: []string{"app>=1"}, Subdir: "linux-64"})
	if err != nil {
		log.Panic(err)
	}
	for _, p := range result.Packages {
		for _, s := range p.Shards {
			shard, err := s.Decode()
			if err != nil {
				log.Panic(err)
			}
			for _, record := range shard.Records {
				fmt.Println(s.Subdir, record.FileName())
			}
		}
	}

	_, err = c.Fetch(context.Background(), client.Request{Specs: []string{"nothing"}})
	fmt.Println("proved absent:", errors.Is(err, client.ErrNotFound))
	// Output:
	// noarch app-1.0-0.conda
	// noarch lib-2.0-0.conda
	// proved absent: true
}
