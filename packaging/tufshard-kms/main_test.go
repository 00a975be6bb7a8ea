//go:build interop

package main

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/sigstore/sigstore/pkg/cryptoutils"
	"github.com/sigstore/sigstore/pkg/signature"
	"github.com/sigstore/sigstore/pkg/signature/options"
)

const asProgram = "TUFSHARD_TEST_AS_PROGRAM"

func TestMain(m *testing.M) {
	if os.Getenv(asProgram) != "" {
		main()
		return
	}
	m.Run()
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// program runs tufshard-kms with these variables alone, so that no SDK meets this machine's settings.
func program(t *testing.T, env []string, input string, args ...string) ([]byte, error) {
	var stderr bytes.Buffer
	command := exec.CommandContext(t.Context(), must(os.Executable()), args...)
	command.Env = append([]string{asProgram + "=1", "HOME=" + t.TempDir()}, env...)
	command.Stdin, command.Stderr = strings.NewReader(input), &stderr
	output, err := command.Output()
	if err != nil {
		return output, fmt.Errorf("%w: %s", err, &stderr)
	}
	return output, nil
}

var pss = &rsa.PSSOptions{Hash: crypto.SHA256, SaltLength: rsa.PSSSaltLengthEqualsHash}

func TestInteropProviders(t *testing.T) {
	keys := map[string]crypto.Signer{
		"p256":    must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)),
		"p384":    must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader)),
		"ed25519": ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)),
		"rsa":     must(rsa.GenerateKey(rand.Reader, 2048)),
	}
	for name, provider := range map[string]struct {
		start          func(*testing.T, crypto.Signer) (reference string, env []string)
		signs, refuses []string
	}{
		// AWS signs in internal/dev/interop, on moto.
		"aws":   {fakeAWS, nil, []string{"rsa", "ed25519", "p384"}},
		"gcp":   {fakeGCP, []string{"p256", "rsa"}, nil},
		"azure": {fakeAzure, []string{"p256"}, []string{"rsa"}},
		"vault": {fakeVault, []string{"p256", "ed25519"}, []string{"rsa"}},
	} {
		for _, kind := range slices.Concat(provider.signs, provider.refuses) {
			t.Run(name+"/"+kind, func(t *testing.T) {
				reference, env := provider.start(t, keys[kind])
				pem, err := program(t, env, "", "public", reference)
				if slices.Contains(provider.refuses, kind) {
					if err == nil || len(pem) > 0 || !strings.Contains(err.Error(), "cannot make a TUF signature") {
						t.Errorf("%s, %v", pem, err)
					}
					return
				}
				if err != nil || !bytes.Equal(pem, must(cryptoutils.MarshalPublicKeyToPEM(keys[kind].Public()))) {
					t.Fatalf("%s, %v", pem, err)
				}
				sig, err := program(t, env, "a role", "sign", reference)
				if err != nil {
					t.Fatal(err)
				}
				verifier := must(signature.LoadVerifierWithOpts(keys[kind].Public(), options.WithHash(crypto.SHA256), options.WithRSAPSS(pss)))
				if err := verifier.VerifySignature(bytes.NewReader(sig), strings.NewReader("a role")); err != nil {
					t.Error(err)
				}
			})
		}
	}
}

func TestInteropBadArguments(t *testing.T) {
	for args, want := range map[string]string{"public": "usage", "create other://key": "usage", "public other://key": "must begin with"} {
		if _, err := program(t, nil, "", strings.Fields(args)...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", args, err)
		}
	}
}
