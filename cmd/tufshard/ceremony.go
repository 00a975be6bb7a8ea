package main

import (
	"cmp"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/keyholder/ceremony"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/txn"
)

const defaultCeremonyFile = "ceremony.json"

func init() {
	trustedRoot := func() cli.Flag {
		return &cli.StringFlag{Name: "root", TakesFile: true, Usage: "refuse a ceremony that does not continue from the root in `FILE`"}
	}
	register(&cli.Command{
		Name: "ceremony", Category: forKeyHolders, Usage: "change what the offline keys sign, with key holders on separate machines",
		Subcommands: []*cli.Command{
			{
				Name: "start", ArgsUsage: "[FILE]", Usage: "write the file to sign (default: " + defaultCeremonyFile + ")",
				Flags: append(ceremonyFlags(), passphraseFileFlag()),
				Action: func(c *cli.Context) error {
					return withCeremonyFile(c, func(file string) error { return beginCeremony(c, file) })
				},
			},
			{
				Name: "show", ArgsUsage: "[FILE...]", Usage: "say what a ceremony would change, and who has signed",
				Flags: []cli.Flag{
					trustedRoot(), jsonFlag(),
					&cli.StringFlag{Name: "memory", TakesFile: true, Usage: "also compare with what the keys in `DIR` have signed"},
				},
				Action: showCeremony,
			},
			{
				Name: "sign", ArgsUsage: "[FILE]", Usage: "add signatures to the file; needs no repo",
				Flags: append(signerFlags(), trustedRoot(), jsonFlag(), switchFlag("yes", "sign without asking"),
					&cli.StringFlag{Name: "offline-keys", TakesFile: true, Usage: "sign with the keys in `DIR`"}),
				Action: func(c *cli.Context) error {
					return withCeremonyFile(c, func(file string) error { return signCeremony(c, file) })
				},
			},
			{
				Name: "finish", ArgsUsage: "[FILE...]", Usage: "check the thresholds and publish; several files are copies that were signed apart",
				Flags: []cli.Flag{repoFlag(), jsonFlag()}, Action: finishCeremony,
			},
			{
				Name: "cancel", ArgsUsage: "ID", Usage: "forget an open ceremony",
				Flags: []cli.Flag{repoFlag()}, Action: cancelCeremony,
			},
			{
				Name: "run", Usage: "start, sign and finish in one, with all keys at hand",
				Flags: slices.Concat(ceremonyFlags(), signerFlags(), []cli.Flag{offlineKeysFlag()}), Before: noArguments,
				Action: func(c *cli.Context) error { return beginCeremony(c, "") },
			},
		},
	})
}

func ceremonyFlags() []cli.Flag {
	var flags []cli.Flag
	for _, role := range []string{"root", "targets"} {
		flags = append(flags,
			&cli.StringSliceFlag{Name: "add-" + role + "-key", TakesFile: true, Usage: "add the " + role + " key `KEY`: a public or private PEM file, or NAME://KEY"},
			&cli.StringSliceFlag{Name: "remove-" + role + "-key", Usage: "remove the " + role + " key with this `ID`, or in this .pub file"},
			&cli.IntFlag{Name: role + "-threshold", DefaultText: "unchanged", Usage: "`N` " + role + " keys must sign"})
	}
	return slices.Concat(flags, revokeFlags(), []cli.Flag{
		switchFlag("extend", "give root and targets a full lifetime again"),
		&cli.IntFlag{Name: "bins", DefaultText: "unchanged", Usage: "spread the names over `N` bins, a power of two"},
		&cli.StringSliceFlag{Name: "claim", TakesFile: true, Usage: "give a package to the owner who signed `SUBMISSION`"},
		switchFlag("transfer", "let --claim take packages from their owners"),
		&cli.StringSliceFlag{Name: "release", Usage: "return the owned package `NAME` to the registry's keys"},
		repoFlag(), jsonFlag(),
	})
}

func withCeremonyFile(c *cli.Context, use func(file string) error) error {
	if c.NArg() > 1 {
		return usageError(c, "name one file")
	}
	return use(cmp.Or(c.Args().First(), defaultCeremonyFile))
}

func beginCeremony(c *cli.Context, file string) error {
	return owner.WithSubmissions(c.StringSlice("claim"), func(claims []*owner.Submission) error {
		return withOfflineKeys(c, func(p *txn.Publisher, ring *keyring.Offline) (err error) {
			request := rekey.Request{
				Extend: c.Bool("extend"), Bins: c.Int("bins"), Claims: claims, Transfer: c.Bool("transfer"), Release: c.StringSlice("release"),
				Revoke: c.Bool("revoke"), BreakChain: c.Bool("break-chain"),
			}
			if request.Root, err = quorumChange(c, ring, "add-root-key", "remove-root-key", "root-threshold"); err != nil {
				return err
			}
			if request.Targets, err = quorumChange(c, ring, "add-targets-key", "remove-targets-key", "targets-threshold"); err != nil {
				return err
			}
			return changeKeys(c, p, ring, request, file)
		})
	})
}

func readCeremony(c *cli.Context) (*ceremony.Ceremony, error) {
	read, err := ceremony.Read(cmp.Or(c.Args().First(), defaultCeremonyFile), c.Args().Tail()...)
	if err != nil || c.String("root") == "" {
		return read, err
	}
	trusted, err := strict.ReadRootFile(c.String("root"))
	if err != nil {
		return nil, fault.Input.Errorf("--root: %w", err)
	}
	return read, read.CheckChannel(trusted)
}

func showCeremony(c *cli.Context) error {
	read, err := readCeremony(c)
	if err != nil {
		return err
	}
	summary := read.Summary()
	if c.String("memory") != "" {
		recalled, err := signerMemory(c).Recall(read)
		if err != nil {
			return err
		}
		summary = recalled.Summary()
	}
	return printResult(c, summary, nil, func() { printSummary(c, summary, say) })
}

func printSummary(c *cli.Context, summary ceremony.Summary, say func(*cli.Context, string, ...any)) {
	say(c, "Ceremony %s of channel %s", summary.ID, summary.ChannelID)
	for i, lines := range [][]string{summary.Changes, summary.Afterwards} {
		say(c, "%s:", []string{"Changes", "Afterwards"}[i])
		for _, line := range lines {
			say(c, "  %s", line)
		}
	}
	printNeeds(c, summary, say)
}

func printNeeds(c *cli.Context, summary ceremony.Summary, say func(*cli.Context, string, ...any)) {
	say(c, "Signatures:")
	for _, need := range summary.Needs {
		say(c, "  %s", need)
	}
	if summary.Ready {
		say(c, "It has enough signatures for 'tufshard ceremony finish'.")
	}
}

type signedCeremony struct {
	ceremony.Summary
	SignedWith []string `json:"signed_with"`
}

func signCeremony(c *cli.Context, file string) error {
	if !c.IsSet("key") && !c.IsSet("offline-keys") {
		return usageError(c, "name a key with --key, or a folder of keys with --offline-keys")
	}
	read, err := readCeremony(c)
	if err == nil {
		err = read.CheckExpiry(time.Now())
	}
	if err != nil {
		return err
	}
	ring, err := openKeys(c, c.String("offline-keys"))
	if err != nil {
		return err
	}
	memory := signerMemory(c)
	memory.Agree = func(summary ceremony.Summary) error {
		asks := isTerminal(os.Stdin) && !c.Bool("yes")
		if !c.Bool("json") {
			printSummary(c, summary, say)
		} else if asks {
			printSummary(c, summary, note)
		}
		if asks {
			return confirm(c, "Sign this?")
		}
		return nil
	}
	used, recalled, err := memory.SignAsHolder(c.Context, read, ring, c.StringSlice("key"))
	if err != nil {
		return err
	}
	return printResult(c, signedCeremony{recalled.Summary(), used}, read.Write(file), func() {
		say(c, "Signed %s with %s.", file, strings.Join(used, ", "))
		printNeeds(c, recalled.Summary(), say)
	})
}

func cancelCeremony(c *cli.Context) error {
	if c.NArg() != 1 {
		return usageError(c, "give the ID of one ceremony")
	}
	return withPublisher(c, func(p *txn.Publisher) error { return rekey.CancelCeremony(c.Context, p, c.Args().First()) })
}

func finishCeremony(c *cli.Context) error {
	read, err := readCeremony(c)
	if err != nil {
		return err
	}
	return withPublisher(c, func(p *txn.Publisher) error {
		outcome, err := rekey.FinishCeremony(c.Context, p, read)
		return printOutcome(c, outcome, err)
	})
}
