package main

import (
	"cmp"
	"context"
	"encoding/hex"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/schollz/progressbar/v3"
	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/parallel"
)

// parallelDownloads is enough to fill a link with files this large.
const parallelDownloads = 8

func init() {
	register(&cli.Command{
		Name:      "download",
		Category:  forConsumers,
		Usage:     "download archives and check them against their verified records",
		ArgsUsage: "FILE-OR-SPEC...",
		Description: "A FILE is NAME-VERSION-BUILD.conda or .tar.bz2, with or without SUBDIR/ before it.\n" +
			"A SPEC picks the highest matching version, then build number. Dependencies are not downloaded.",
		Flags: consumerFlags(subdirFlag(), refreshFlag(), jsonFlag(),
			&cli.StringFlag{Name: "output", Usage: "put the archives in `DIR`", Value: "."}),
		Action: downloadArchives,
	})
}

type downloadedArchive struct {
	Path       string `json:"path"`
	Channel    string `json:"channel"`
	Subdir     string `json:"subdir"`
	SHA256     string `json:"sha256"`
	Downloaded bool   `json:"downloaded"`
}

func downloadArchives(c *cli.Context) (err error) {
	if c.NArg() == 0 {
		return usageError(c, "name a file or a package")
	}
	channels, err := newClient(c)
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, channels.Close()) }()
	archives, err := channels.Resolve(c.Context, client.Request{Specs: c.Args().Slice(), Subdir: c.String("subdir"), Refresh: c.Bool("refresh")})
	if err != nil {
		return err
	}
	if archives, err = distinctArchives(archives); err != nil {
		return err
	}
	if err := os.MkdirAll(c.String("output"), 0o777); err != nil {
		return err
	}
	saved, err := saveArchives(c, archives)
	if c.Bool("json") {
		return cmp.Or(printJSON(c, map[string][]downloadedArchive{"archives": saved}), err)
	}
	for _, archive := range saved {
		say(c, "%s", archive.Path)
	}
	return err
}

// distinctArchives drops repeats, and refuses two archives that would take one name.
func distinctArchives(archives []client.Archive) (distinct []client.Archive, err error) {
	taken := map[string]client.Archive{}
	for _, a := range archives {
		name := strings.ToLower(a.Record.FileName())
		if b, ok := taken[name]; !ok {
			taken[name], distinct = a, append(distinct, a)
		} else if !a.Record.Equal(b.Record) {
			return nil, fault.Input.Errorf("%s/%s and %s/%s both have a %s; download them to different folders",
				b.Channel, b.Subdir, a.Channel, a.Subdir, a.Record.FileName())
		}
	}
	return distinct, nil
}

// saveArchives goes on after a failure, and returns those that were saved.
func saveArchives(c *cli.Context, archives []client.Archive) ([]downloadedArchive, error) {
	var total int64
	for _, a := range archives {
		size, _ := a.Record.Size()
		total += size
	}
	bar := newBar("downloading "+plural(len(archives), "archive"), total, progressbar.OptionShowBytes(true))
	saved, err := parallel.MapAll(c.Context, parallelDownloads, archives, func(ctx context.Context, a client.Archive) (downloadedArchive, error) {
		path, shown := filepath.Join(c.String("output"), a.Record.FileName()), int64(0)
		downloaded, err := a.Save(ctx, path, func(written int64) {
			_ = bar.Add64(written - shown)
			shown = written
		})
		if err != nil {
			return downloadedArchive{}, err
		}
		sum, _ := a.Record.SHA256()
		return downloadedArchive{path, a.Channel, a.Subdir, hex.EncodeToString(sum[:]), downloaded}, nil
	})
	_ = bar.Finish()
	return slices.DeleteFunc(saved, func(a downloadedArchive) bool { return a.Path == "" }), err
}
