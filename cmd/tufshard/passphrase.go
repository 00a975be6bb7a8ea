package main

import (
	"bytes"
	"fmt"
	"os"

	"github.com/urfave/cli/v2"
	"golang.org/x/term"

	"github.com/tufshard/tufshard/internal/fault"
	"github.com/tufshard/tufshard/internal/keyring"
	"github.com/tufshard/tufshard/internal/plain"
)

const passphraseVariable = "TUFSHARD_PASSPHRASE"

func passphraseFileFlag() cli.Flag {
	return &cli.StringFlag{Name: "passphrase-file", TakesFile: true,
		Usage: "read the passphrase from the first line of `FILE` (default: $" + passphraseVariable + ", or a prompt)"}
}

func noPassphraseFlag() cli.Flag { return switchFlag("no-passphrase", "store new keys unencrypted") }

// givenPassphrase returns the passphrase of the file or the variable, or nil.
func givenPassphrase(c *cli.Context) ([]byte, error) {
	if file := c.String("passphrase-file"); file != "" {
		return keyring.ReadPassphrase(file)
	}
	if value := os.Getenv(passphraseVariable); value != "" {
		return []byte(value), nil
	}
	return nil, nil
}

// newPassphrase returns the passphrase for keys that are about to be made:
// nil only with --no-passphrase.
func newPassphrase(c *cli.Context) ([]byte, error) {
	if c.Bool("no-passphrase") {
		return nil, nil
	}
	if given, err := givenPassphrase(c); given != nil || err != nil {
		return given, err
	}
	if !isTerminal(os.Stdin) {
		return nil, fault.Input.Errorf("new keys need a passphrase: give --passphrase-file, set %s, or choose --no-passphrase", passphraseVariable)
	}
	first, err := promptSecret(c, "Passphrase for the new keys")
	if err != nil {
		return nil, err
	}
	second, err := promptSecret(c, "The same again")
	if err == nil && !bytes.Equal(first, second) {
		return nil, fault.Input.Errorf("the two passphrases differ")
	}
	return first, err
}

func promptSecret(c *cli.Context, label string) ([]byte, error) {
	stdin := int(os.Stdin.Fd())
	state, err := term.GetState(stdin)
	if err != nil {
		return nil, err
	}
	fmt.Fprintf(os.Stderr, "%s: ", plain.Line(label))
	defer fmt.Fprintln(os.Stderr)
	type answer struct {
		secret []byte
		err    error
	}
	answered := make(chan answer, 1)
	go func() {
		secret, err := term.ReadPassword(stdin)
		answered <- answer{secret, err}
	}()
	select {
	case <-c.Done():
		_ = term.Restore(stdin, state) // or the shell would be left without echo
		return nil, c.Err()
	case a := <-answered:
		if a.err == nil && len(a.secret) == 0 {
			return nil, fault.Input.Errorf("the passphrase is empty")
		}
		return a.secret, a.err
	}
}
