package keys

import (
	"bytes"
	"context"
	"crypto"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/sigstore/sigstore/pkg/signature"
	"github.com/sigstore/sigstore/pkg/signature/kms"
	"github.com/sigstore/sigstore/pkg/signature/options"
)

// remoteKey is a key that another program holds.
type remoteKey struct {
	public crypto.PublicKey
	sign   func(payload []byte) ([]byte, error)
}

// OpenKMS returns a key that stays in an agent, a KMS or an HSM:
//
//   - ssh-agent://SHA256:FINGERPRINT is in the agent at SSH_AUTH_SOCK.
//   - NAME://KEY is served by a program named sigstore-kms-NAME on PATH. An RSA
//     key must be set up there to sign with PSS.
//   - Without such a program, awskms://, gcpkms://, azurekms:// and hashivault://
//     are served by tufshard-kms, beside the running program or on PATH.
//
// ctx also bounds the signer's later calls.
func OpenKMS(ctx context.Context, reference string) (*Signer, error) {
	remote, err := openRemote(ctx, reference)
	if err != nil {
		return nil, err
	}
	public, err := NewPublicKey(remote.public)
	if err != nil {
		return nil, err
	}
	verifier, err := signature.LoadVerifierWithOpts(remote.public, options.WithHash(crypto.SHA256), options.WithRSAPSS(pssOptions))
	if err != nil {
		return nil, err
	}
	return &Signer{public: public, sign: func(payload []byte) ([]byte, error) {
		sig, err := remote.sign(payload)
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		if err != nil {
			return nil, err
		}
		// The holder may have used another key, hash or padding, which every client would refuse.
		if err := verifier.VerifySignature(bytes.NewReader(sig), bytes.NewReader(payload)); err != nil {
			return nil, fmt.Errorf("the signature that came back is not valid %s: %w", public.key.Scheme, err)
		}
		return sig, nil
	}}, nil
}

func openRemote(ctx context.Context, reference string) (remoteKey, error) {
	scheme, name, found := strings.Cut(reference, "://")
	if !found {
		// Not echoed, since it may be a private key that was saved as a .kms file.
		return remoteKey{}, errors.New("it is not of the form NAME://KEY")
	}
	if scheme == "ssh-agent" {
		return openInAgent(ctx, name)
	}
	key, err := openInPlugin(ctx, reference)
	if _, absent := errors.AsType[*kms.ProviderNotFoundError](err); absent && slices.Contains(companionSchemes, scheme) {
		return openInCompanion(ctx, reference)
	}
	return key, err
}

func openInPlugin(ctx context.Context, reference string) (remoteKey, error) {
	plugin, err := kms.Get(ctx, reference, crypto.SHA256)
	if err != nil {
		return remoteKey{}, err
	}
	public, err := plugin.PublicKey(options.WithContext(ctx))
	if err != nil {
		return remoteKey{}, fmt.Errorf("reading the public key from the KMS: %w", err)
	}
	return remoteKey{public, func(payload []byte) ([]byte, error) {
		return plugin.SignMessage(bytes.NewReader(payload), options.WithContext(ctx), options.WithCryptoSignerOpts(signerOpts(public)))
	}}, nil
}
