// Command tufshard-kms signs for tufshard with a key in AWS KMS, Google Cloud
// KMS, Azure Key Vault or Vault, through sigstore's providers. It is a module
// of its own, so that tufshard and its library carry none of their SDKs.
//
//	tufshard-kms public KEY    prints the public key as PEM
//	tufshard-kms sign KEY      prints the signature of standard input, as TUF wants its bytes
//
// tufshard verifies each signature: see keys/remote.go.
package main

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/sigstore/sigstore/pkg/cryptoutils"
	"github.com/sigstore/sigstore/pkg/signature"
	"github.com/sigstore/sigstore/pkg/signature/kms/aws"
	"github.com/sigstore/sigstore/pkg/signature/kms/azure"
	"github.com/sigstore/sigstore/pkg/signature/kms/gcp"
	"github.com/sigstore/sigstore/pkg/signature/kms/hashivault"
	"google.golang.org/api/option"
)

func main() {
	if len(os.Args) != 3 || os.Args[1] != "public" && os.Args[1] != "sign" {
		fmt.Fprintln(os.Stderr, "usage: tufshard-kms public|sign KEY\ntufshard runs this program; try 'tufshard key public KEY'.")
		os.Exit(2)
	}
	output, err := run(os.Args[1] == "sign", os.Args[2])
	if err == nil {
		_, err = os.Stdout.Write(output)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(sign bool, reference string) (output []byte, err error) {
	var payload []byte
	if sign { // at once, since a credential helper would share standard input
		if payload, err = io.ReadAll(os.Stdin); err != nil {
			return nil, err
		}
	}
	scheme, _, _ := strings.Cut(reference, "://")
	key, err := open(context.Background(), scheme, reference)
	if err != nil {
		return nil, err
	}
	if sign {
		return key.SignMessage(bytes.NewReader(payload))
	}
	public, err := key.PublicKey()
	if err != nil {
		return nil, err
	}
	// Refused here, or a root could come to list a key that will never sign for it.
	if !signsForTUF(scheme, public) {
		return nil, fmt.Errorf("%s cannot make a TUF signature with this kind of key; use an ECDSA P-256 key", scheme)
	}
	return cryptoutils.MarshalPublicKeyToPEM(public)
}

func open(ctx context.Context, scheme, reference string) (signature.Signer, error) {
	switch scheme {
	case "awskms":
		return aws.LoadSignerVerifier(ctx, reference)
	case "azurekms":
		return azure.LoadSignerVerifier(ctx, reference)
	case "hashivault":
		return hashivault.LoadSignerVerifier(reference, crypto.SHA256)
	case "gcpkms":
		// Only this SDK has no setting of its own for a regional or private endpoint.
		if endpoint := os.Getenv("TUFSHARD_GCPKMS_ENDPOINT"); endpoint != "" {
			return gcp.LoadSignerVerifier(ctx, reference, option.WithEndpoint(endpoint))
		}
		return gcp.LoadSignerVerifier(ctx, reference)
	}
	return nil, errors.New("the key must begin with awskms://, gcpkms://, azurekms:// or hashivault://")
}

// signsForTUF follows the providers' source. With RSA, Azure's and Vault's ask for PKCS #1 v1.5,
// and AWS's for whichever padding is listed first. Only Vault's can sign with Ed25519.
func signsForTUF(scheme string, public crypto.PublicKey) bool {
	switch key := public.(type) {
	case *ecdsa.PublicKey:
		return key.Curve == elliptic.P256()
	case ed25519.PublicKey:
		return scheme == "hashivault"
	case *rsa.PublicKey:
		return scheme == "gcpkms"
	}
	return false
}
