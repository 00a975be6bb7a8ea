package keys

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/sigstore/sigstore/pkg/cryptoutils"
)

// companion is the program in packaging/tufshard-kms, which keeps the clouds' SDKs out of this one.
const companion = "tufshard-kms"

var companionSchemes = []string{"awskms", "gcpkms", "azurekms", "hashivault"}

func openInCompanion(ctx context.Context, reference string) (remoteKey, error) {
	program, err := findCompanion()
	if err != nil {
		return remoteKey{}, err
	}
	run := func(verb string, input []byte) ([]byte, error) {
		var stderr bytes.Buffer
		command := exec.CommandContext(ctx, program, verb, reference)
		command.Stdin, command.Stderr = bytes.NewReader(input), &stderr
		command.WaitDelay = time.Second // a credential helper may outlive it, and keep the pipes open
		output, err := command.Output()
		if err != nil && !errors.Is(err, exec.ErrWaitDelay) {
			return nil, fmt.Errorf("%s (%w): %s", companion, cmp.Or(ctx.Err(), err), bytes.TrimSpace(stderr.Bytes()))
		}
		return output, nil
	}
	pem, err := run("public", nil)
	if err != nil {
		return remoteKey{}, err
	}
	public, err := cryptoutils.UnmarshalPEMToPublicKey(pem)
	if err != nil {
		return remoteKey{}, fmt.Errorf("%s gave no public key: %w", companion, err)
	}
	return remoteKey{public, func(payload []byte) ([]byte, error) { return run("sign", payload) }}, nil
}

func findCompanion() (string, error) {
	places := []string{companion}
	if self, err := os.Executable(); err == nil {
		if self, err = filepath.EvalSymlinks(self); err == nil {
			places = []string{filepath.Join(filepath.Dir(self), companion), companion}
		}
	}
	for _, place := range places {
		// Never from the current folder, where a ceremony's files arrive from other people.
		if program, err := exec.LookPath(place); err == nil && filepath.IsAbs(program) {
			return program, nil
		}
	}
	return "", errors.New("this KMS needs the program " + companion + " beside tufshard or on PATH; take it from a release's archive, " +
		"or run 'make kms' in a clone of tufshard and copy bin/" + companion + " there")
}
