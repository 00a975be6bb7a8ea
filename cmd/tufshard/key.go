package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/keys"
)

func init() {
	register(&cli.Command{
		Name: "key", Category: forKeyHolders, Usage: "generate, list, rotate and revoke keys",
		Subcommands: []*cli.Command{
			{
				Name: "generate", ArgsUsage: "NAME", Usage: "make a key in NAME.key and NAME.pub, or print a new online secret",
				Flags: []cli.Flag{
					algorithmFlag(), switchFlag("secret", "print an online secret for a secret manager; its ID goes to standard error"),
					passphraseFileFlag(), noPassphraseFlag(), jsonFlag(),
				},
				Action: generateKey,
			},
			{
				Name: "public", ArgsUsage: "KEY", Usage: "print the public half of a key file, ssh-agent://SHA256:FINGERPRINT, or a KMS's NAME://KEY",
				Flags: []cli.Flag{passphraseFileFlag(), jsonFlag()}, Action: printPublicKey,
			},
			{
				Name: "list", Usage: "show the channel's keys and secrets, where they are, and which are still needed",
				Flags: []cli.Flag{repoFlag(), offlineKeysFlag(), jsonFlag()}, Before: noArguments, Action: listKeys,
			},
			{
				Name: "rotate", ArgsUsage: "ROLE...", Usage: "replace the keys of root, targets, registrar, content or freshness, or the secret of a ledger in a bucket",
				Description: "root, targets and freshness need the root keys; targets and registrar need the targets keys.\n" +
					"If it is interrupted, the same command finishes it.",
				Flags: slices.Concat(revokeFlags(), []cli.Flag{
					&cli.StringSliceFlag{Name: "new-key", TakesFile: true, Usage: "rotate root or targets to `KEY` (default: generate as many as there are)"},
					&cli.IntFlag{Name: "threshold", DefaultText: "unchanged", Usage: "`N` of the new root or targets keys must sign"},
					&cli.StringSliceFlag{Name: "new-secret", Usage: "rotate to the stored secret with this `ID` (default: generate a file)"},
					algorithmFlag(), noPassphraseFlag(),
				}, oneCommandFlags()),
				Action: rotateKeys,
			},
		},
	})
}

type generatedKey struct {
	ID      string `json:"id"`
	Private string `json:"private,omitzero"`
	Public  string `json:"public,omitzero"`
	PEM     string `json:"pem,omitzero"`
	Secret  string `json:"secret,omitzero"`
}

func generateKey(c *cli.Context) error {
	if c.Bool("secret") {
		return generateSecret(c)
	}
	base := strings.TrimSuffix(c.Args().First(), ".key")
	if c.NArg() != 1 || base == "" {
		return usageError(c, "give one NAME for the files NAME.key and NAME.pub")
	}
	signer, err := keys.Generate(keys.Algorithm(c.String("algorithm")))
	if err != nil {
		return fault.Input.Wrap(err)
	}
	passphrase, err := newPassphrase(c)
	if err == nil {
		err = keyring.SaveKey(base, signer, passphrase)
	}
	result := generatedKey{ID: signer.ID(), Private: base + ".key", Public: base + ".pub"}
	return printResult(c, result, err, func() {
		say(c, "Made key %s.", result.ID)
		say(c, "  Keep secret:          %s", result.Private)
		say(c, "  Give to the operator: %s", result.Public)
	})
}

func generateSecret(c *cli.Context) error {
	if err := noArguments(c); err != nil {
		return err
	}
	secret, err := keys.NewSecret()
	if err != nil {
		return err
	}
	return printResult(c, generatedKey{ID: secret.ID(), Secret: secret.Hex()}, nil, func() {
		say(c, "%s", secret.Hex())
		note(c, "%s", secret.ID())
	})
}

func printPublicKey(c *cli.Context) error {
	if c.NArg() != 1 {
		return usageError(c, "name one key")
	}
	ring, err := openKeys(c, "")
	if err != nil {
		return err
	}
	key, err := ring.Public(c.Context, c.Args().First())
	if err != nil {
		return err
	}
	pem, err := key.PEM()
	if err != nil {
		return err
	}
	if c.Bool("json") {
		return printJSON(c, generatedKey{ID: key.ID(), PEM: string(pem)})
	}
	note(c, "%s", key.ID())
	_, err = c.App.Writer.Write(pem)
	return err
}

func listKeys(c *cli.Context) error {
	return withOfflineKeys(c, func(p *txn.Publisher, ring *keyring.Offline) error {
		list, err := rekey.ListKeys(c.Context, p, ring)
		return printResult(c, list, err, func() {
			const row = "%-10s %-17s %-13s %-12s %s"
			say(c, row, "ROLE", "ID", "STATE", "USE", "WHERE")
			for _, key := range list {
				use := "-"
				if key.Threshold > 0 {
					use = fmt.Sprintf("threshold %d", key.Threshold)
				} else if key.Repos > 0 {
					use = plural(key.Repos, "repo")
				}
				say(c, row, cmp.Or(key.Role, "-"), fmt.Sprintf("%.16s", key.ID), key.State, use, cmp.Or(key.Where, "not on this host"))
			}
			for _, key := range list {
				if len(key.RevokedAnchors) > 0 {
					say(c, "The revoked secret %.16s counts for %s until 'tufshard owner claim' moves the anchor; see 'tufshard status'.", key.ID, strings.Join(key.RevokedAnchors, ", "))
				}
			}
		})
	})
}

func rotateKeys(c *cli.Context) error {
	roles := slices.Compact(slices.Sorted(slices.Values(c.Args().Slice())))
	if len(roles) == 0 {
		return usageError(c, "name a role: %s", strings.Join(rekey.Roles, ", "))
	}
	root, targets := slices.Contains(roles, "root"), slices.Contains(roles, "targets")
	if (c.IsSet("new-key") || c.IsSet("threshold")) && root == targets {
		return usageError(c, "--new-key and --threshold are for either root or targets")
	}
	return withOfflineKeys(c, func(p *txn.Publisher, ring *keyring.Offline) error {
		request := rekey.Request{
			Rotate: roles, NewSecrets: c.StringSlice("new-secret"), Algorithm: keys.Algorithm(c.String("algorithm")),
			Revoke: c.Bool("revoke"), BreakChain: c.Bool("break-chain"),
		}
		change, err := quorumChange(c, ring, "new-key", "", "threshold")
		if err != nil {
			return err
		}
		if root {
			request.Root = change
		} else {
			request.Targets = change
		}
		return changeKeys(c, p, ring, request, c.String("ceremony"))
	})
}
