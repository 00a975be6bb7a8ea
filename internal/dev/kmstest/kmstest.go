// Package kmstest is a sigstore KMS plugin for tests, whose keys are plain PEM files.
// Installed on PATH as Program, it serves the reference "testkms://PATH".
package kmstest

import (
	"context"
	"crypto"
	"crypto/rsa"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/sigstore/sigstore/pkg/cryptoutils"
	"github.com/sigstore/sigstore/pkg/signature"
	"github.com/sigstore/sigstore/pkg/signature/kms/cliplugin/handler"
	"github.com/sigstore/sigstore/pkg/signature/options"
)

const (
	// Program is the name under which sigstore looks for the plugin.
	Program = "sigstore-kms-testkms"
	// Scheme begins a reference.
	Scheme = "testkms://"
	// PKCS1 ends the reference of an RSA key that is not set up for PSS.
	PKCS1 = "?pkcs1"
)

// Main runs the plugin.
func Main() {
	if err := serve(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func serve() error {
	args, err := handler.GetPluginArgs(os.Args)
	if err != nil {
		return err
	}
	path, pkcs1 := strings.CutSuffix(args.InitOptions.KeyResourceID, PKCS1)
	choices := []signature.LoadOption{options.WithHash(crypto.SHA256)}
	if !pkcs1 {
		choices = append(choices, options.WithRSAPSS(&rsa.PSSOptions{Hash: crypto.SHA256, SaltLength: rsa.PSSSaltLengthEqualsHash}))
	}
	key, err := signature.LoadSignerVerifierFromPEMFileWithOpts(path, cryptoutils.SkipPassword, choices...)
	if err != nil {
		return errors.Join(err, handler.WriteErrorResponse(os.Stdout, err))
	}
	_, err = handler.Dispatch(os.Stdout, os.Stdin, args, fileKey{key})
	return err
}

type fileKey struct{ signature.SignerVerifier }

func (fileKey) CreateKey(context.Context, string) (crypto.PublicKey, error) {
	return nil, errors.ErrUnsupported
}

func (fileKey) CryptoSigner(context.Context, func(error)) (crypto.Signer, crypto.SignerOpts, error) {
	return nil, nil, errors.ErrUnsupported
}

func (fileKey) SupportedAlgorithms() []string { return nil }
func (fileKey) DefaultAlgorithm() string      { return "" }
