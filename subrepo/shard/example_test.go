package shard_test

import (
	"fmt"
	"log"
	"os"

	"github.com/klauspost/compress/zstd"

	"github.com/tufshard/tufshard/subrepo/shard"
)

func Example() {
	record, err := shard.ParseRecord("webapp-1.0-0.conda", []byte(
		`{"name": "webapp", "version": "1.0", "build": "0", "build_number": 0, "depends": ["router >=2", "__unix"]}`))
	if err != nil {
		log.Fatal(err)
	}
	compressed := zstd.EncodeTo(nil, shard.Shard{Records: []shard.Record{record}}.Marshal())

	decoded, err := shard.Decode(compressed)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(decoded.Records[0].FileName(), decoded.DependencyNames())

	shards := func(yield func(shard.Shard, error) bool) { yield(decoded, nil) }
	if err := shard.WriteRepodata(os.Stdout, shard.Info{Subdir: "noarch"}, shards); err != nil {
		log.Fatal(err)
	}
	// Output:
	// webapp-1.0-0.conda [router]
	// {"info":{"subdir":"noarch"},"packages.conda":{"webapp-1.0-0.conda":{"build":"0","build_number":0,"depends":["router >=2","__unix"],"name":"webapp","version":"1.0"}},"packages":{},"removed":[],"repodata_version":1}
}
