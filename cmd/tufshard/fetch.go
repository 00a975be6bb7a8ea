package main

import (
	"cmp"
	"encoding/hex"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/conda/matchspec"
)

func init() {
	register(&cli.Command{
		Name:      "fetch",
		Category:  forConsumers,
		Usage:     "verify the records of packages and of all that they depend on",
		ArgsUsage: "SPEC...",
		Description: "A SPEC such as 'numpy>=2' selects by its name; solving is the package manager's job.\n" +
			"Repeat -c to follow dependencies across channels.",
		Flags: consumerFlags(subdirFlag(), refreshFlag(), jsonFlag(),
			&cli.BoolFlag{Name: "no-deps", Usage: "leave out the dependencies", DisableDefaultText: true},
			&cli.StringFlag{Name: "output", Usage: "write a local channel to `DIR`, once everything has verified"},
			&cli.BoolFlag{Name: "explain", Usage: "print the chain from the root to each named package's shards", DisableDefaultText: true},
		),
		Action: fetchPackages,
	})
}

type fetchReport struct {
	Subdir   string           `json:"subdir"`
	Channels []fetchedChannel `json:"channels"`
	Names    int              `json:"names"`
	Shards   int              `json:"shards"`
	Records  int              `json:"records"`
	Packages []fetchedPackage `json:"packages"`
	Absent   []string         `json:"absent"`
}

type fetchedChannel struct {
	URL    string `json:"url"`
	Output string `json:"output,omitempty"`
}

type fetchedPackage struct {
	Name           string         `json:"name"`
	Channel        string         `json:"channel"`
	Owned          bool           `json:"owned"`
	AnchorReplaced bool           `json:"anchor_replaced"`
	Shards         []fetchedShard `json:"shards"`
	Chain          []client.Link  `json:"chain,omitempty"`
}

type fetchedShard struct {
	Subdir  string `json:"subdir"`
	SHA256  string `json:"sha256"`
	Records int    `json:"records"`
}

func fetchPackages(c *cli.Context) (err error) {
	if c.NArg() == 0 {
		return usageError(c, "name a package")
	}
	delayFirstCollection()
	channels, err := newClient(c)
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, channels.Close()) }()
	result, err := channels.Fetch(c.Context, client.Request{
		Specs: c.Args().Slice(), Subdir: c.String("subdir"), NoDeps: c.Bool("no-deps"), Refresh: c.Bool("refresh"),
	})
	if err != nil {
		return err
	}
	report := newFetchReport(result, namesToExplain(c))
	if dir := c.String("output"); dir != "" {
		folders, err := result.WriteChannels(dir)
		if err != nil {
			return err
		}
		for i, folder := range folders {
			report.Channels[i].Output = folder
		}
	}
	if c.Bool("json") {
		return printJSON(c, report)
	}
	report.print(c)
	return nil
}

func namesToExplain(c *cli.Context) map[string]bool {
	if !c.Bool("explain") {
		return nil
	}
	names := map[string]bool{}
	for _, arg := range c.Args().Slice() {
		if spec, err := matchspec.Parse(arg); err == nil {
			name, _ := spec.Name()
			names[name] = true
		}
	}
	return names
}

func newFetchReport(result *client.Result, explain map[string]bool) fetchReport {
	report := fetchReport{Subdir: result.Subdir, Absent: result.Absent}
	for _, url := range result.Channels {
		report.Channels = append(report.Channels, fetchedChannel{URL: url})
	}
	for i, p := range result.Packages {
		entry := fetchedPackage{Name: p.Name, Channel: p.Channel, Owned: p.Owned, AnchorReplaced: p.AnchorReplaced}
		for _, s := range p.Shards {
			entry.Shards = append(entry.Shards, fetchedShard{s.Subdir, hex.EncodeToString(s.SHA256[:]), s.Records})
			report.Shards++
			report.Records += s.Records
		}
		if explain[p.Name] {
			entry.Chain = p.Chain()
		}
		if i == 0 || result.Packages[i-1].Name != p.Name {
			report.Names++
		}
		report.Packages = append(report.Packages, entry)
	}
	return report
}

func (r fetchReport) print(c *cli.Context) {
	for _, p := range r.Packages {
		if p.Chain != nil {
			p.explain(c)
		}
	}
	if len(r.Absent) > 0 {
		note(c, "dependencies that no channel has for %s: %s", r.Subdir, text.Few(r.Absent))
	}
	say(c, "verified %s, %s and %s for %s", plural(r.Names, "name"), plural(r.Shards, "shard"), plural(r.Records, "record"), r.Subdir)
	for _, channel := range r.Channels {
		if channel.Output != "" {
			say(c, "wrote %s from %s", channel.Output, channel.URL)
		}
	}
}

func (p fetchedPackage) explain(c *cli.Context) {
	holder, width := "held by the registry", len("packages/"+p.Name)
	if p.Owned {
		holder = "owned by its publisher"
	}
	say(c, "%s in %s, %s", p.Name, p.Channel, holder)
	say(c, "  %-*s  %-10s  %7s  %-20s  %s", width, "REPO", "ROLE", "VERSION", "EXPIRES", "KEYS")
	for _, link := range p.Chain {
		var keys []string
		for _, id := range link.KeyIDs {
			keys = append(keys, id[:min(len(id), 16)])
		}
		say(c, "  %-*s  %-10s  %7d  %s  %s (%d needed)", width, link.Repo, link.Role, link.Version,
			link.Expires.Format(time.RFC3339), strings.Join(keys, " "), link.Threshold)
	}
	for _, s := range p.Shards {
		say(c, "  shard %s/shards/%s.msgpack.zst, %s", s.Subdir, s.SHA256, plural(s.Records, "record"))
	}
}
