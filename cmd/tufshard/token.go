package main

import (
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/server/service/token"
)

func init() {
	register(&cli.Command{
		Name: "token", Category: forPublishers, Usage: "manage the tokens of the indexer service",
		Subcommands: []*cli.Command{{
			Name: "create", Usage: "print a new token, once; only its hash is kept", ArgsUsage: "NAME",
			Flags: []cli.Flag{
				repoFlag(),
				&cli.StringSliceFlag{Name: "scope", Usage: "it may change the packages that match `PATTERN`, such as 'numpy*'; may be repeated"},
				switchFlag("read-only", "it may only read a private channel"), jsonFlag(),
			},
			Before: oneName, Action: createToken,
		}, {
			Name: "list", Usage: "list the tokens and their scopes",
			Flags: []cli.Flag{repoFlag(), jsonFlag()}, Before: noArguments, Action: listTokens,
		}, {
			Name: "revoke", Usage: "end a token, at once", ArgsUsage: "NAME",
			Flags: []cli.Flag{repoFlag()}, Before: oneName, Action: revokeToken,
		}},
	})
}

func oneName(c *cli.Context) error {
	if c.NArg() != 1 {
		return usageError(c, "give one NAME")
	}
	return nil
}

type createdToken struct {
	Name   string   `json:"name"`
	Scopes []string `json:"scopes"`
	Token  string   `json:"token"`
}

func createToken(c *cli.Context) error {
	created := createdToken{Name: c.Args().First(), Scopes: c.StringSlice("scope")}
	if (len(created.Scopes) == 0) != c.Bool("read-only") {
		return usageError(c, "give either --scope, such as --scope '*', or --read-only")
	}
	return withPublisher(c, func(p *txn.Publisher) (err error) {
		created.Token, err = token.Create(c.Context, p.Ledger, created.Name, created.Scopes, txn.LocalActor())
		return printResult(c, created, err, func() {
			say(c, "%s", created.Token)
			note(c, "This token is not shown again. Its user puts it in TUFSHARD_TOKEN.")
		})
	})
}

func listTokens(c *cli.Context) error {
	return withPublisher(c, func(p *txn.Publisher) error {
		tokens, err := p.Ledger.Tokens(c.Context)
		return printResult(c, tokens, err, func() {
			for _, t := range tokens {
				scopes, since := strings.Join(t.Scopes, " "), "created "+t.Created.Format(time.DateOnly)
				if scopes == "" {
					scopes = "(read-only)"
				}
				if !t.Revoked.IsZero() {
					since = "revoked " + t.Revoked.Format(time.DateOnly)
				}
				say(c, "%-20s %s  %s", t.Name, since, scopes)
			}
		})
	})
}

func revokeToken(c *cli.Context) error {
	return withPublisher(c, func(p *txn.Publisher) error {
		if err := token.Revoke(c.Context, p.Ledger, c.Args().First(), txn.LocalActor()); err != nil {
			return err
		}
		say(c, "Revoked %s.", c.Args().First())
		return nil
	})
}
