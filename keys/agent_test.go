package keys_test

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"net"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/keys"
)

// testAgent is a keyring that can list more than it holds, and sign otherwise.
type testAgent struct {
	agent.Agent
	first []*agent.Key
	sign  func(ssh.PublicKey, []byte) (*ssh.Signature, error)
}

func (a testAgent) List() ([]*agent.Key, error) { return append(a.first, must(a.Agent.List())...), nil }

func (a testAgent) Sign(key ssh.PublicKey, data []byte) (*ssh.Signature, error) {
	if a.sign != nil {
		return a.sign(key, data)
	}
	return a.Agent.Sign(key, data)
}

func (a testAgent) serve(t *testing.T, held ...crypto.Signer) {
	a.Agent = agent.NewKeyring()
	for _, key := range held {
		if err := a.Add(agent.AddedKey{PrivateKey: key}); err != nil {
			t.Fatal(err)
		}
	}
	t.Chdir(t.TempDir()) // a socket's path must be short
	t.Setenv("SSH_AUTH_SOCK", "agent")
	listener := must(net.Listen("unix", "agent"))
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() { _ = errors.Join(agent.ServeAgent(a, conn), conn.Close()) }()
		}
	}()
}

func newEd25519() crypto.Signer { return ed25519.NewKeyFromSeed([]byte(rand.Text() + "padded")) }

func newP256() crypto.Signer { return must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)) }

func sshKey(key crypto.Signer) ssh.PublicKey { return must(ssh.NewPublicKey(key.Public())) }

func inAgent(key ssh.PublicKey) string { return "ssh-agent://" + ssh.FingerprintSHA256(key) }

func listed(key ssh.PublicKey) *agent.Key { return &agent.Key{Format: key.Type(), Blob: key.Marshal()} }

func certificateOf(t *testing.T, key crypto.Signer) *agent.Key {
	certificate := &ssh.Certificate{Key: sshKey(key), CertType: ssh.UserCert, ValidPrincipals: []string{"alice"}}
	if err := certificate.SignCert(rand.Reader, must(ssh.NewSignerFromKey(key))); err != nil {
		t.Fatal(err)
	}
	return listed(certificate)
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want an error with %q", err, text)
	}
}

func TestAnAgentSigns(t *testing.T) {
	for _, generate := range []func() crypto.Signer{newEd25519, newP256} {
		key := generate()
		for name := ssh.FingerprintSHA256(sshKey(key)); !strings.Contains(name, "+") || !strings.Contains(name, "/"); {
			key = generate()
			name = ssh.FingerprintSHA256(sshKey(key))
		}
		unknown := &agent.Key{Blob: ssh.Marshal(struct{ Type string }{"future"})}
		testAgent{first: []*agent.Key{unknown, certificateOf(t, key)}}.serve(t, generate(), key, generate())
		signer := must(keys.OpenKMS(t.Context(), inAgent(sshKey(key))))
		for range 20 { // ECDSA's numbers differ in length
			if err := verifiedByGoTUF(signer, must(keys.NewPublicKey(key.Public()))); err != nil {
				t.Fatal(err)
			}
		}
	}
}

func TestKeysThatAnAgentCannotServe(t *testing.T) {
	rsaKey, p384, certified := must(rsa.GenerateKey(rand.Reader, 2048)), must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader)), newEd25519()
	fido := &agent.Key{Blob: ssh.Marshal(struct{ Type, Key, Application string }{
		ssh.KeyAlgoSKED25519, string(newEd25519().Public().(ed25519.PublicKey)), "ssh:",
	})}
	short := &agent.Key{Blob: ssh.Marshal(struct{ Type, Key string }{ssh.KeyAlgoED25519, "short"})}
	testAgent{first: []*agent.Key{fido, short, certificateOf(t, certified)}}.serve(t, rsaKey, p384)
	refused := func(reference, text string) {
		t.Helper()
		_, err := keys.OpenKMS(t.Context(), reference)
		wantError(t, err, text)
	}
	refused(inAgent(fido), "FIDO")
	refused(inAgent(short), "invalid size")
	refused(inAgent(sshKey(rsaKey)), "RSA-PSS")
	refused(inAgent(sshKey(p384)), `"ecdsa-sha2-nistp384" cannot make`)
	refused(inAgent(sshKey(certified)), "only a certificate")
	refused(inAgent(sshKey(newEd25519())), "does not hold")
	refused("ssh-agent://SHA256:", "does not hold")
	refused("ssh-agent://MD5:00:11", "SHA256:FINGERPRINT")
	t.Setenv("SSH_AUTH_SOCK", filepath.Join(t.TempDir(), "absent"))
	refused(inAgent(fido), "no ssh-agent answers")
	t.Setenv("SSH_AUTH_SOCK", "")
	refused(inAgent(fido), "SSH_AUTH_SOCK is not set")
}

func TestAnAgentsBadAnswerIsNoSignature(t *testing.T) {
	by := func(other crypto.Signer) func(ssh.PublicKey, []byte) (*ssh.Signature, error) {
		return func(_ ssh.PublicKey, data []byte) (*ssh.Signature, error) {
			return must(ssh.NewSignerFromKey(other)).Sign(rand.Reader, data)
		}
	}
	for _, c := range []struct {
		key  crypto.Signer
		sign func(ssh.PublicKey, []byte) (*ssh.Signature, error)
		want string
	}{
		{newEd25519(), by(newEd25519()), "not valid ed25519"},
		{newP256(), by(newP256()), "not valid ecdsa"},
		{newP256(), by(newEd25519()), "malformed"},
		{newP256(), func(ssh.PublicKey, []byte) (*ssh.Signature, error) { return nil, errors.New("declined") }, "refused to sign"},
	} {
		testAgent{sign: c.sign}.serve(t, c.key)
		_, err := must(keys.OpenKMS(t.Context(), inAgent(sshKey(c.key)))).Sign([]byte("role"))
		wantError(t, err, c.want)
	}
}

func TestAnAgentThatWaitsCanBeInterrupted(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	key := newEd25519()
	testAgent{sign: func(ssh.PublicKey, []byte) (*ssh.Signature, error) {
		cancel()
		<-t.Context().Done()
		return nil, t.Context().Err()
	}}.serve(t, key)
	_, err := must(keys.OpenKMS(ctx, inAgent(sshKey(key)))).Sign([]byte("role"))
	if !errors.Is(err, context.Canceled) || fault.KindOf(err) != fault.Other {
		t.Error(err)
	}
}
