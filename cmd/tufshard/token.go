package main

import (
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/server/service/oidc"
	"github.com/tufshard/tufshard/internal/server/service/token"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

func init() {
	register(&cli.Command{
		Name: "token", Category: forPublishers, Usage: "manage the tokens of the indexer service",
		Subcommands: []*cli.Command{{
			Name: "create", Usage: "print a new token, once; only its hash is kept", ArgsUsage: "NAME",
			Flags: append(scopeFlags(), jsonFlag()), Before: nameAndScope, Action: createToken,
		}, {
			Name: "trust", Usage: "let a GitHub or GitLab workflow publish with no stored token", ArgsUsage: "NAME",
			Flags: append(scopeFlags(),
				&cli.StringFlag{Name: oidc.GitHub, Usage: "the workflow is in `OWNER/REPOSITORY` on GitHub"},
				&cli.StringFlag{Name: oidc.GitLab, Usage: "the workflow is in `GROUP/PROJECT` on GitLab"},
				&cli.StringFlag{Name: "owner-id", Usage: "the `NUMBER` of that owner or group, which stays when its name changes hands"},
				&cli.StringFlag{Name: "workflow", Usage: "the workflow's `FILE`, such as release.yml [on GitLab: .gitlab-ci.yml]"},
				&cli.StringFlag{Name: "environment", Usage: "trust only jobs in the environment `NAME`"},
				&cli.StringFlag{Name: "ref", Usage: "trust only runs on a ref that matches `PATTERN`, such as 'refs/tags/v*'"},
				&cli.StringFlag{Name: "audience", Usage: "the `HOST` name under which jobs reach the service"},
				&cli.StringFlag{Name: "issuer", Usage: "the `URL` that issues a self-hosted GitHub's or GitLab's ID tokens"},
			),
			Before: nameAndScope, Action: trustWorkflow,
		}, {
			Name: "mint", Usage: "in a trusted CI job, print a token that lasts minutes, for several commands or another tool",
			Flags: []cli.Flag{&cli.StringFlag{Name: "server", Usage: "the indexer service's `URL`"}}, Before: noArguments, Action: mintToken,
		}, {
			Name: "list", Usage: "list the tokens and trusted workflows, and their scopes",
			Flags: []cli.Flag{repoFlag(), jsonFlag()}, Before: noArguments, Action: listTokens,
		}, {
			Name: "revoke", Usage: "end a token, or the trust in a workflow, at once", ArgsUsage: "NAME",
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

func scopeFlags() []cli.Flag {
	return []cli.Flag{
		repoFlag(),
		&cli.StringSliceFlag{Name: "scope", Usage: "it may change the packages that match `PATTERN`, such as 'numpy*'; may be repeated"},
		switchFlag("read-only", "it may only read a private channel"),
	}
}

func nameAndScope(c *cli.Context) error {
	if err := oneName(c); err != nil {
		return err
	}
	if (len(c.StringSlice("scope")) == 0) != c.Bool("read-only") {
		return usageError(c, "give either --scope, such as --scope '*', or --read-only")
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
	return withPublisher(c, func(p *txn.Publisher) (err error) {
		created.Token, err = token.Create(c.Context, p.Ledger, created.Name, created.Scopes, txn.LocalActor())
		return printResult(c, created, err, func() {
			say(c, "%s", created.Token)
			note(c, "This token is not shown again. Its user puts it in TUFSHARD_TOKEN.")
		})
	})
}

func trustWorkflow(c *cli.Context) error {
	if c.IsSet(oidc.GitHub) == c.IsSet(oidc.GitLab) {
		return usageError(c, "give either --github OWNER/REPOSITORY or --gitlab GROUP/PROJECT")
	}
	for _, flag := range []string{"environment", "ref", "issuer", "workflow"} {
		if c.IsSet(flag) && c.String(flag) == "" { // an unset variable must not change whom the rule trusts
			return usageError(c, "--%s is empty", flag)
		}
	}
	provider := oidc.GitHub
	if c.IsSet(oidc.GitLab) {
		provider = oidc.GitLab
	}
	workflow, err := oidc.Complete(ledger.Workflow{
		Provider: provider, Issuer: c.String("issuer"), Audience: c.String("audience"), OwnerID: c.String("owner-id"),
		Repository: c.String(provider), File: c.String("workflow"), Environment: c.String("environment"), Ref: c.String("ref"),
	})
	if err != nil {
		return err
	}
	return withPublisher(c, func(p *txn.Publisher) error {
		if err := token.Trust(c.Context, p.Ledger, c.Args().First(), c.StringSlice("scope"), workflow, txn.LocalActor()); err != nil {
			return err
		}
		say(c, "Trusted %s.", workflow)
		if workflow.Environment == "" && workflow.Ref == "" {
			note(c, "warning: without --environment or --ref, whoever can push any branch has this scope")
		}
		return nil
	})
}

func mintToken(c *cli.Context) error {
	if !c.IsSet("server") {
		return usageError(c, "give --server")
	}
	return withQueue(c, func(service *api.Client) error {
		text, err := service.Mint(c.Context)
		if err == nil {
			say(c, "%s", text)
		}
		return err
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
				if t.IsRule() {
					say(c, "  trusts %s", t.Workflow)
				}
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
