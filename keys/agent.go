package keys

import (
	"context"
	"encoding/asn1"
	"errors"
	"fmt"
	"math/big"
	"net"
	"os"
	"strings"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"
)

func openInAgent(ctx context.Context, fingerprint string) (remoteKey, error) {
	if !strings.HasPrefix(fingerprint, "SHA256:") {
		return remoteKey{}, errors.New("name the key as ssh-agent://SHA256:FINGERPRINT, as 'ssh-add -l' prints it")
	}
	socket := os.Getenv("SSH_AUTH_SOCK")
	if socket == "" {
		return remoteKey{}, errors.New("no ssh-agent: SSH_AUTH_SOCK is not set; start one, and add the key with ssh-add")
	}
	listed, err := askAgent(ctx, socket, agent.Agent.List)
	if err != nil {
		return remoteKey{}, err
	}
	key, err := pickAgentKey(listed, fingerprint)
	if err != nil {
		return remoteKey{}, err
	}
	return remoteKey{key.(ssh.CryptoPublicKey).CryptoPublicKey(), func(payload []byte) ([]byte, error) {
		return askAgent(ctx, socket, func(a agent.Agent) ([]byte, error) { return signInAgent(a, key, payload) })
	}}, nil
}

// askAgent connects for one request, since a Signer is never closed.
func askAgent[T any](ctx context.Context, socket string, ask func(agent.Agent) (T, error)) (answer T, err error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", socket)
	if err != nil {
		return answer, fmt.Errorf("no ssh-agent answers at SSH_AUTH_SOCK: %w", err)
	}
	defer conn.Close()
	// An agent may wait for a touch or a PIN for ever.
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if answer, err = ask(agent.NewClient(conn)); ctx.Err() != nil {
		err = ctx.Err()
	}
	return answer, err
}

// pickAgentKey returns only a plain Ed25519 or P-256 key.
func pickAgentKey(listed []*agent.Key, fingerprint string) (ssh.PublicKey, error) {
	refusal := errors.New("the ssh-agent does not hold this key; 'ssh-add -l' lists those that it does")
	for _, entry := range listed {
		key, err := ssh.ParsePublicKey(entry.Blob)
		// ssh-add shows a certificate under the fingerprint of its key, which may be listed too.
		if certificate, ok := key.(*ssh.Certificate); ok && ssh.FingerprintSHA256(certificate.Key) == fingerprint {
			refusal = errors.New("the ssh-agent holds only a certificate for this key; add the key itself with 'ssh-add -k'")
		}
		switch {
		case ssh.FingerprintSHA256(entry) != fingerprint:
		case entry.Format == ssh.KeyAlgoED25519, entry.Format == ssh.KeyAlgoECDSA256:
			return key, err
		case strings.HasPrefix(entry.Format, "sk-"):
			return nil, errors.New("a FIDO (sk-) key adds its own data to what it signs, so it cannot make a TUF signature; use a PIV or PKCS#11 key")
		case entry.Format == ssh.KeyAlgoRSA:
			return nil, errors.New("an ssh-agent cannot sign with RSA-PSS; use an Ed25519 or ECDSA P-256 key")
		default:
			return nil, fmt.Errorf("a key of type %q cannot make a TUF signature; use an Ed25519 or ECDSA P-256 key", entry.Format)
		}
	}
	return nil, refusal
}

func signInAgent(a agent.Agent, key ssh.PublicKey, payload []byte) ([]byte, error) {
	sig, err := a.Sign(key, payload)
	if err != nil {
		return nil, fmt.Errorf("the ssh-agent refused to sign; unlock the key or confirm its use, and try again (%w)", err)
	}
	if key.Type() == ssh.KeyAlgoED25519 {
		return sig.Blob, nil
	}
	// ECDSA's two numbers are the same in SSH and in TUF, which wants them in DER.
	var numbers struct{ R, S *big.Int }
	if err := ssh.Unmarshal(sig.Blob, &numbers); err != nil {
		return nil, fmt.Errorf("the ssh-agent's signature is malformed: %w", err)
	}
	return asn1.Marshal(numbers)
}
