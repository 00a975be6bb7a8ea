package main

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/keys"
)

func init() {
	const operator, forOwner = "For the operator", "For the owner"
	selectors := func(name, usage string) cli.Flag {
		return &cli.StringSliceFlag{Name: name, Usage: usage + " the records of a `FILE`, SUBDIR/FILE or version"}
	}
	register(&cli.Command{
		Name: "owner", Category: forKeyHolders, Usage: "packages that are signed with their publisher's own keys",
		Description: "The operator runs 'handover', the owner 'init', and the operator 'claim'.\n" +
			"From then on the owner runs 'sign' for each release, and the operator 'tufshard publish'.",
		Subcommands: []*cli.Command{
			{
				Name: "handover", Category: operator, ArgsUsage: "NAME", Usage: "write what the owner needs from the channel; it holds no secret",
				Flags:  []cli.Flag{repoFlag(), &cli.StringFlag{Name: "output", TakesFile: true, Usage: "write `FILE` (default: NAME.handover)"}},
				Action: writeHandover,
			},
			{
				Name: "claim", Category: operator, ArgsUsage: "SUBMISSION...", Usage: "give packages to their owners, or move an owner's anchor to their newest root",
				Flags: oneCommandFlags(), Action: claimPackages,
			},
			{
				Name: "transfer", Category: operator, ArgsUsage: "SUBMISSION...", Usage: "give owned packages to new owners; the old ones need not agree",
				Flags: oneCommandFlags(), Action: claimPackages,
			},
			{
				Name: "release", Category: operator, ArgsUsage: "NAME...", Usage: "return owned packages to the registry's keys",
				Flags: oneCommandFlags(), Action: releasePackages,
			},
			{
				Name: "init", Category: forOwner, ArgsUsage: "NAME", Usage: "make the owner's keys and root, and the submission for the operator to claim",
				Flags: slices.Concat(ownerFlags(), ownerKeyFlags(), []cli.Flag{
					&cli.StringFlag{Name: "handover", TakesFile: true, Usage: "the operator's `FILE` (default: NAME.handover)"},
					switchFlag("again", "start over from a new handover, with the folder's keys"),
				}),
				Action: initOwner,
			},
			{
				Name: "sign", Category: forOwner, ArgsUsage: "[INPUT...]", Usage: "sign a release of archives or repodata; with none, renew the last",
				Flags: append(ownerFlags(),
					&cli.StringFlag{Name: "subdir", Usage: "the `SUBDIR` of an input that does not say"},
					switchFlag("replace", "let a signed file name get other contents"),
					selectors("remove", "remove"), selectors("deprecate", "deprecate"), selectors("undeprecate", "bring back"),
					&cli.StringFlag{Name: "handover", TakesFile: true, Usage: "take the operator's new freshness key from `FILE`"}),
				Action: signAsOwner,
			},
			{
				Name: "rotate", Category: forOwner, ArgsUsage: "[root] [targets]", Usage: "replace the owner's keys (default: both)",
				Flags: append(ownerFlags(), ownerKeyFlags()...), Action: rotateAsOwner,
			},
		},
	})
}

func ownerFlags() []cli.Flag {
	return append(keyFlags(), jsonFlag(),
		&cli.StringFlag{Name: "dir", Value: ".", TakesFile: true, Usage: "the owner's folder `DIR` for this package"},
		&cli.StringFlag{Name: "output", TakesFile: true, Usage: "write the submission to `FILE` (default: NAME-N" + owner.Extension + ")"},
		&cli.DurationFlag{Name: "lifetime", Value: owner.DefaultLifetime, DefaultText: "8760h", Usage: "what is signed lasts for `DURATION`"})
}

func ownerKeyFlags() []cli.Flag {
	return []cli.Flag{
		&cli.StringFlag{Name: "root-key", TakesFile: true, Usage: "use `KEY`, a PEM file or NAME://KEY, as the root key (default: generate one)"},
		&cli.StringFlag{Name: "targets-key", TakesFile: true, Usage: "use `KEY` to sign releases (default: generate one)"},
		algorithmFlag(), noPassphraseFlag(),
	}
}

func chosenKeys(c *cli.Context) owner.NewKeys {
	return owner.NewKeys{Root: c.String("root-key"), Targets: c.String("targets-key"), Algorithm: keys.Algorithm(c.String("algorithm"))}
}

func writeHandover(c *cli.Context) error {
	if c.NArg() != 1 {
		return usageError(c, "name one package")
	}
	name := c.Args().First()
	return withPublisher(c, func(p *txn.Publisher) error {
		handover, err := rekey.Handover(c.Context, p, name)
		file := cmp.Or(c.String("output"), name+".handover")
		if err == nil {
			err = handover.Write(file)
		}
		if err == nil {
			say(c, "Wrote %s. Send it to the owner, for 'tufshard owner init %s' or 'tufshard owner sign --handover'.", file, name)
		}
		return err
	})
}

func claimPackages(c *cli.Context) error {
	if c.NArg() == 0 {
		return usageError(c, "name the submission that 'tufshard owner init' wrote")
	}
	return owner.WithSubmissions(c.Args().Slice(), func(claims []*owner.Submission) error {
		return withOfflineKeys(c, func(p *txn.Publisher, ring *keyring.Offline) error {
			return changeKeys(c, p, ring, rekey.Request{Claims: claims, Transfer: c.Command.Name == "transfer"}, c.String("ceremony"))
		})
	})
}

func releasePackages(c *cli.Context) error {
	if c.NArg() == 0 {
		return usageError(c, "name a package")
	}
	return withOfflineKeys(c, func(p *txn.Publisher, ring *keyring.Offline) error {
		return changeKeys(c, p, ring, rekey.Request{Release: c.Args().Slice()}, c.String("ceremony"))
	})
}

func initOwner(c *cli.Context) error {
	if c.NArg() != 1 {
		return usageError(c, "name one package")
	}
	name := c.Args().First()
	handover, err := owner.ReadHandover(cmp.Or(c.String("handover"), name+".handover"))
	if err != nil {
		return err
	}
	next := map[bool]string{false: "tufshard owner claim", true: "tufshard owner transfer"}[handover.Owned]
	return asOwner(c, next, func(folder owner.Folder) (owner.Result, error) {
		return folder.Init(c.Context, name, handover, chosenKeys(c), c.Bool("again"))
	})
}

func signAsOwner(c *cli.Context) (err error) {
	edit := owner.Edit{
		Replace: c.Bool("replace"), Remove: c.StringSlice("remove"), Deprecate: c.StringSlice("deprecate"), Undeprecate: c.StringSlice("undeprecate"),
	}
	if c.IsSet("handover") {
		handover, err := owner.ReadHandover(c.String("handover"))
		if edit.Handover = &handover; err != nil {
			return err
		}
	}
	if c.NArg() > 0 {
		if edit.Add, err = readInputs(c, c.Args().Slice()); err != nil {
			return err
		}
		defer edit.Add.Close()
	}
	return asOwner(c, "tufshard publish", func(folder owner.Folder) (owner.Result, error) { return folder.Sign(c.Context, edit) })
}

func rotateAsOwner(c *cli.Context) error {
	roles := c.Args().Slice()
	if slices.ContainsFunc(roles, func(role string) bool { return role != "root" && role != "targets" }) {
		return usageError(c, "an owner has the keys root and targets")
	}
	both := len(roles) == 0 && !c.IsSet("root-key") && !c.IsSet("targets-key")
	return asOwner(c, "tufshard publish", func(folder owner.Folder) (owner.Result, error) {
		return folder.Rotate(c.Context, both || slices.Contains(roles, "root"), both || slices.Contains(roles, "targets"), chosenKeys(c))
	})
}

// asOwner signs in the owner's folder, and says which command the operator runs next.
func asOwner(c *cli.Context, next string, sign func(owner.Folder) (owner.Result, error)) error {
	if c.Duration("lifetime") < time.Second {
		return usageError(c, "--lifetime must be at least 1s")
	}
	ring, err := openKeys(c, owner.KeyDir(c.String("dir")))
	if err != nil {
		return err
	}
	result, err := sign(owner.Folder{Dir: c.String("dir"), Keys: ring, Out: c.String("output"), Now: time.Now(), Lifetime: c.Duration("lifetime")})
	if err != nil {
		return err
	}
	for _, warning := range result.Warnings {
		note(c, "warning: %s", warning)
	}
	return printResult(c, result, nil, func() {
		say(c, "Signed %s with %s: root %d and targets %d, valid until %s.", result.Name, plural(len(result.Files), "record"),
			result.Root, result.Targets, result.Expires.Format(time.RFC3339))
		say(c, "  Root key:    %s", strings.Join(result.RootKeys, ", "))
		say(c, "  Targets key: %s", strings.Join(result.TargetsKeys, ", "))
		for _, file := range result.NewKeys {
			say(c, "New key: %s (back it up)", file)
		}
		say(c, "Wrote %s with %s. Send it to the operator, for '%s'.", result.Submission, plural(result.Archives, "archive"), next)
	})
}
