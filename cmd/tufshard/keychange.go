package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/keyholder/ceremony"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/txn"
)

// This file holds what the commands that change keys or owners share.

func offlineKeysFlag() cli.Flag {
	return &cli.StringFlag{Name: "offline-keys", TakesFile: true, Usage: "look for root and targets keys in `DIR` (default: the repo's keys/offline)"}
}

func revokeFlags() []cli.Flag {
	return []cli.Flag{
		switchFlag("revoke", "the old keys are stolen or lost: do without them, move the anchors, and overwrite what is ahead of the ledger"),
		&cli.StringSliceFlag{Name: "keep", Usage: "with --revoke, keep `ROLE:VERSION`, a root or targets that the ledger lacks and you know to be yours"},
		switchFlag("break-chain", "with --revoke, do without the old root keys; every client then needs a new root.json"),
	}
}

// signerFlags are for a command that signs with root or targets keys.
func signerFlags() []cli.Flag {
	return append(keyFlags(),
		&cli.StringFlag{Name: "memory", TakesFile: true, Usage: "remember what is signed in `DIR` (default: beside each key; for a KMS, the user's configuration folder)"},
		&cli.StringSliceFlag{Name: "accept", Usage: "sign although the package, key or threshold `NAME` departs from what was last signed"})
}

func signerMemory(c *cli.Context) *ceremony.Memory {
	return &ceremony.Memory{Dir: c.String("memory"), Accept: c.StringSlice("accept"), Warn: func(text string) { note(c, "warning: %s", text) }}
}

// oneCommandFlags are for a command that does a whole ceremony, unless --ceremony is given.
func oneCommandFlags() []cli.Flag {
	return append(signerFlags(), repoFlag(), offlineKeysFlag(), jsonFlag(),
		&cli.StringFlag{Name: "ceremony", TakesFile: true, Usage: "the offline keys are elsewhere: only start a ceremony, in `FILE`"})
}

func withOfflineKeys(c *cli.Context, use func(*txn.Publisher, *keyring.Offline) error) error {
	return withPublisher(c, func(p *txn.Publisher) error {
		dir := p.Config.OfflineKeys()
		if c.IsSet("offline-keys") {
			dir = c.String("offline-keys")
			if _, err := os.ReadDir(dir); err != nil {
				return fault.Input.Errorf("--offline-keys: %w", err)
			}
		}
		ring, err := openKeys(c, dir)
		if err != nil {
			return err
		}
		return use(p, ring)
	})
}

// quorumChange reads the flags with these names.
func quorumChange(c *cli.Context, ring *keyring.Offline, add, remove, threshold string) (rekey.QuorumChange, error) {
	change := rekey.QuorumChange{Threshold: c.Int(threshold)}
	if c.IsSet(threshold) && change.Threshold < 1 {
		return change, usageError(c, "--%s must be at least 1", threshold)
	}
	for _, reference := range c.StringSlice(add) {
		key, err := ring.Public(c.Context, reference)
		if err != nil {
			return change, err
		}
		change.Add = append(change.Add, key)
	}
	for _, id := range c.StringSlice(remove) {
		if strings.Trim(id, "0123456789abcdef") != "" {
			key, err := ring.Public(c.Context, id)
			if id = key.ID(); err != nil {
				return change, err
			}
		}
		change.Remove = append(change.Remove, id)
	}
	return change, nil
}

type startedCeremony struct {
	ceremony.Summary
	File     string   `json:"file"`
	NewFiles []string `json:"new_files"`
}

// changeKeys does the whole change, or with a file only starts its ceremony.
func changeKeys(c *cli.Context, p *txn.Publisher, ring *keyring.Offline, request rekey.Request, file string) error {
	if request.Memory, request.Keep = signerMemory(c), c.StringSlice("keep"); len(request.Keep) > 0 && !request.Revoke {
		return usageError(c, "--keep goes with --revoke")
	}
	if isTerminal(os.Stdin) {
		request.Ask = func(signed rekey.Signed) (bool, error) {
			answer, err := ask(c, fmt.Sprintf("Offline keys have signed %s Type keep if that is yours; anything else supersedes it", signed))
			return strings.EqualFold(answer, "keep"), err
		}
	}
	if file == "" {
		outcome, err := rekey.Change(c.Context, p, request, ring)
		return printOutcome(c, outcome, err)
	}
	started, newFiles, err := rekey.StartCeremony(c.Context, p, request, ring, file)
	if err != nil {
		return err
	}
	for _, claim := range request.Claims {
		if len(claim.Archives) > 0 {
			note(c, "warning: a ceremony carries no archives; publish the submission for %s once it is finished", claim.Name)
		}
	}
	return printResult(c, startedCeremony{started.Summary(), file, newFiles}, nil, func() {
		printSummary(c, started.Summary(), say)
		printNewFiles(c, newFiles)
		say(c, "Wrote %s. Have the key holders run 'tufshard ceremony sign' on it, then run 'tufshard ceremony finish'.", file)
	})
}

func printNewFiles(c *cli.Context, files []string) {
	for _, file := range files {
		if strings.HasSuffix(file, ".secret") {
			say(c, "New secret: %s (back it up, and give it to every host that needs it)", file)
		} else {
			say(c, "New key: %s (back it up, and keep it offline)", file)
		}
	}
}

func printOutcome(c *cli.Context, outcome rekey.Outcome, err error) error {
	if err != nil && !errors.Is(err, rekey.ErrNotWhole) {
		for _, signed := range outcome.Since {
			note(c, "%s", signed.Verdict())
		}
		for _, file := range outcome.NewFiles {
			note(c, "keep the new file %s", file)
		}
		return err
	}
	return errors.Join(printResult(c, outcome, nil, func() { printChanges(c, outcome) }), err, outcome.Err())
}

func printChanges(c *cli.Context, outcome rekey.Outcome) {
	if outcome.Resumed {
		say(c, "Finished the change that was interrupted, and began no other.")
	}
	for _, signed := range outcome.Since {
		say(c, "%s", signed.Verdict())
	}
	if slices.ContainsFunc(outcome.Since, func(signed rekey.Signed) bool { return !signed.Confirmed }) {
		say(c, "If you did not sign all of that, offline keys are stolen: revoke targets and root too.")
	}
	for _, change := range outcome.Changes {
		say(c, "%s", change)
	}
	if len(outcome.Rotated) > 0 {
		say(c, "Rotated %s; %s got a new root.", strings.Join(outcome.Rotated, ", "), plural(outcome.Repos, "sub-repo"))
	}
	if len(outcome.Revoked) > 0 {
		say(c, "Revoked the old %s keys; %s in the tree disagreed with the ledger. Purge any CDN and mirror.",
			strings.Join(outcome.Revoked, ", "), plural(len(outcome.Overruled), "file"))
	}
	for _, name := range outcome.SetBack {
		say(c, "%s is back at the ledger's state: what was added since is gone, and what was withdrawn since has returned.", name)
	}
	printNewFiles(c, outcome.NewFiles)
	if outcome.NewRootFile != "" && len(outcome.Revoked) > 0 {
		say(c, "%s now holds the newest root. Hand it out again, or the line that 'tufshard status' prints: "+
			"a client that starts from the old one can still be shown a tree under the revoked keys.", outcome.NewRootFile)
	} else if outcome.NewRootFile != "" {
		say(c, "%s now holds the newest root; give that to new clients.", outcome.NewRootFile)
	}
	for _, name := range outcome.RevokedAnchors {
		say(c, "%s", rekey.RevokedAnchorAdvice(name, slices.Contains(outcome.OwnersMustSign, name)))
	}
	for _, name := range outcome.OwnersMustSign {
		if slices.Contains(outcome.RevokedAnchors, name) {
			say(c, "The owner of %s must sign a new root. Keep the old freshness secret until then.", name)
			continue
		}
		say(c, "The owner of %s must sign a new root: send them 'tufshard owner handover %[1]s' for 'tufshard owner sign --handover'. Keep the old freshness secret until then.", name)
	}
}
