package main

import (
	"bytes"
	"fmt"
	"os"

	"github.com/urfave/cli/v2"
	"golang.org/x/term"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/keys"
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
	fmt.Fprintf(os.Stderr, "%s: ", text.Line(label))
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

// keyFlags are those of the commands that sign with people's keys.
func keyFlags() []cli.Flag {
	return []cli.Flag{
		&cli.StringSliceFlag{Name: "key", TakesFile: true, Usage: "also sign with `KEY`: a PEM file, ssh-agent://SHA256:FINGERPRINT, or a KMS's NAME://KEY"},
		passphraseFileFlag(),
	}
}

func algorithmFlag() cli.Flag {
	return &cli.StringFlag{Name: "algorithm", Value: string(keys.Ed25519), Usage: "generate keys for `ALGORITHM`: ed25519, ecdsa-p256 or rsa-pss"}
}

// openKeys returns the keys of a folder and of --key. New keys get the
// passphrase that is given; if none is, and the old ones had none, neither do they.
func openKeys(c *cli.Context, dir string) (*keyring.Offline, error) {
	given, err := givenPassphrase(c)
	if err != nil {
		return nil, err
	}
	ring := &keyring.Offline{
		Dir: dir,
		Passphrase: func(file string) ([]byte, error) {
			if given != nil {
				return given, nil
			}
			if !isTerminal(os.Stdin) {
				return nil, fmt.Errorf("it is encrypted; give --passphrase-file, or set %s", passphraseVariable)
			}
			return promptSecret(c, "Passphrase for "+file)
		},
		NewPassphrase: func(plain bool) ([]byte, error) {
			if !c.Bool("no-passphrase") && (given != nil || plain) {
				return given, nil
			}
			return newPassphrase(c)
		},
	}
	for _, reference := range c.StringSlice("key") {
		if _, err := ring.Open(c.Context, reference); err != nil {
			return nil, err
		}
	}
	return ring, nil
}
