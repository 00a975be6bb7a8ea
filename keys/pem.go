package keys

import (
	"crypto"
	stdpem "encoding/pem"
	"errors"
	"fmt"

	"github.com/secure-systems-lab/go-securesystemslib/encrypted"
	"github.com/sigstore/sigstore/pkg/cryptoutils"
)

// PEM returns the key as a PKIX "PUBLIC KEY" block.
func (p PublicKey) PEM() ([]byte, error) {
	public, err := p.key.ToPublicKey()
	if err != nil {
		return nil, err
	}
	return cryptoutils.MarshalPublicKeyToPEM(public)
}

// ParsePublicKey reads a PEM public key.
func ParsePublicKey(pem []byte) (PublicKey, error) {
	public, err := cryptoutils.UnmarshalPEMToPublicKey(pem)
	if err != nil {
		return PublicKey{}, fmt.Errorf("not a PEM public key: %w", err)
	}
	return NewPublicKey(public)
}

// PrivatePEM returns the key as PKCS #8, encrypted with go-securesystemslib
// unless the passphrase is empty.
func (s *Signer) PrivatePEM(passphrase []byte) ([]byte, error) {
	if s.private == nil {
		return nil, errors.New("a key in an agent or a KMS cannot be exported")
	}
	der, err := cryptoutils.MarshalPrivateKeyToDER(s.private)
	if err != nil {
		return nil, err
	}
	if len(passphrase) == 0 {
		return cryptoutils.PEMEncode(cryptoutils.PrivateKeyPEMType, der), nil
	}
	sealed, err := encrypted.Encrypt(der, passphrase)
	if err != nil {
		return nil, err
	}
	return cryptoutils.PEMEncode(cryptoutils.EncryptedSigstorePrivateKeyPEMType, sealed), nil
}

// ParsePrivateKey reads what PrivatePEM and OpenSSL write. It calls passphrase,
// which may be nil, only for an encrypted key.
func ParsePrivateKey(pem []byte, passphrase func() ([]byte, error)) (*Signer, error) {
	if block, rest := stdpem.Decode(pem); block != nil && block.Type == "EC PARAMETERS" {
		pem = rest // "openssl ecparam -genkey" names the curve before the key
	}
	var asked bool
	var askErr error
	key, err := cryptoutils.UnmarshalPEMToPrivateKey(pem, func(bool) (secret []byte, _ error) {
		asked, askErr = true, errors.New("the key is encrypted, and no passphrase was given")
		if passphrase != nil {
			secret, askErr = passphrase()
		}
		return secret, askErr
	})
	switch {
	case askErr != nil:
		return nil, askErr
	case err != nil && asked:
		return nil, errors.New("wrong passphrase, or the key file is damaged")
	case err != nil:
		return nil, fmt.Errorf("not a PEM private key: %w", err)
	}
	private, ok := key.(crypto.Signer)
	if !ok {
		return nil, errors.New("not a signing key")
	}
	return newSigner(private)
}
