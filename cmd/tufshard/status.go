package main

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
	"github.com/tufshard/tufshard/internal/state/config"
)

func init() {
	register(&cli.Command{
		Name: "status", Category: forPublishers,
		Usage: "show counts, pending work and the next expiry of every kind of role",
		Flags: []cli.Flag{
			repoFlag(), jsonFlag(),
			&cli.DurationFlag{Name: "warn-within", DefaultText: "only once it has", Usage: "exit 4 if a role expires within `DURATION`, such as 72h"},
		},
		Before: noArguments,
		Action: runStatus,
	})
}

func runStatus(c *cli.Context) error {
	if c.Duration("warn-within") < 0 {
		return usageError(c, "--warn-within must not be negative")
	}
	return withPublisher(c, func(p *txn.Publisher) error {
		status, err := upkeep.ReadStatus(c.Context, p, c.Duration("warn-within"))
		if err != nil {
			return err
		}
		return errors.Join(printResult(c, status, nil, func() { printStatus(c, p.Config, status) }), status.Err())
	})
}

func printStatus(c *cli.Context, repo config.Config, status upkeep.Status) {
	say(c, "Channel %s", status.ChannelID)
	say(c, "%s (%d owned), %s, %s; subdirs: %s", plural(status.Packages, "package"), len(status.Owned),
		plural(status.Records, "record"), plural(status.Bins, "bin"), strings.Join(status.Subdirs, ", "))
	say(c, "Your users run: %s", lineForUsers(repo, status.Fingerprint))
	say(c, "")
	const row = "%-16s %7v  %-21s %-9s %s"
	say(c, row, "ROLE", "COUNT", "NEXT EXPIRY", "IN", "OF")
	for _, e := range status.Expiries {
		say(c, row, strings.ReplaceAll(e.Kind, "_", " "), e.Count, e.Expires.Format(time.RFC3339), timeLeft(e.Expires.Sub(status.Now)), e.Of)
	}
	say(c, "")
	say(c, "Pending: %s", describePending(status.Pending))
	for _, advice := range status.Advice {
		say(c, "%s", advice)
	}
}

func timeLeft(left time.Duration) string {
	switch hours := int(left.Hours()); {
	case left <= 0:
		return "EXPIRED"
	case hours >= 48:
		return plural(hours/24, "day")
	case hours >= 1:
		return plural(hours, "hour")
	}
	return left.String()
}

func describePending(pending upkeep.Pending) string {
	var parts []string
	if pending.Writes > 0 {
		parts = append(parts, plural(pending.Writes, "write"))
	}
	for _, kind := range slices.Sorted(maps.Keys(pending.Tasks)) {
		parts = append(parts, fmt.Sprintf("%s for %d", kind, pending.Tasks[kind]))
	}
	if r := pending.Rotation; r != nil {
		parts = append(parts, "a change of keys with "+plural(r.ReposLeft, "sub-repo")+" left")
	}
	for _, id := range pending.Ceremonies {
		parts = append(parts, "signatures for ceremony "+id)
	}
	for _, name := range pending.Claims {
		parts = append(parts, "the claim of "+name)
	}
	if len(parts) == 0 {
		return "nothing"
	}
	return strings.Join(parts, "; ")
}
