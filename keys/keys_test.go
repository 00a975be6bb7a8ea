package keys_test

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/asn1"
	"encoding/hex"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/dev/kmstest"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){kmstest.Program: kmstest.Main}) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// verifiedByGoTUF has the signer sign a root that lists the key.
func verifiedByGoTUF(signer *keys.Signer, key keys.PublicKey) error {
	repo, only := subrepo.Repo{Name: "id/top"}, subrepo.Only(key)
	if err := repo.SignRoot(subrepo.RootKeys{Root: only, Targets: only, Freshness: only}, time.Now(), signer); err != nil {
		return err
	}
	root := must(metadata.Root().FromBytes(repo.Root().Data))
	return root.VerifyDelegate(metadata.ROOT, root)
}

func TestEveryAlgorithmSignsFromAFileAndFromAKMS(t *testing.T) {
	for algorithm, scheme := range map[keys.Algorithm]string{keys.Ed25519: "ed25519", keys.ECDSAP256: "ecdsa-sha2-nistp256", keys.RSAPSS: "rsassa-pss-sha256"} {
		t.Run(string(algorithm), func(t *testing.T) {
			t.Parallel()
			made := must(keys.Generate(algorithm))
			public := must(keys.ParsePublicKey(must(made.Public().PEM())))
			if public.TUF().Scheme != scheme || public.ID() != made.ID() || must(public.TUF().ID()) != made.ID() {
				t.Fatalf("scheme %s, ID %s of %s", public.TUF().Scheme, public.ID(), made.ID())
			}
			file, pem := filepath.Join(t.TempDir(), "key.pem"), must(made.PrivatePEM(nil))
			if err := os.WriteFile(file, pem, 0o600); err != nil {
				t.Fatal(err)
			}
			remote := must(keys.OpenKMS(t.Context(), kmstest.Scheme+file))
			for _, signer := range []*keys.Signer{made, must(keys.ParsePrivateKey(pem, nil)), remote} {
				if err := verifiedByGoTUF(signer, public); err != nil {
					t.Error(err)
				}
			}
			if verifiedByGoTUF(must(keys.Generate(keys.Ed25519)), public) == nil {
				t.Error("another key's signature verified")
			}
			if _, err := remote.PrivatePEM(nil); err == nil {
				t.Error("a KMS key was exported")
			}
			if algorithm == keys.RSAPSS {
				_, err := must(keys.OpenKMS(t.Context(), kmstest.Scheme+file+kmstest.PKCS1)).Sign([]byte("role"))
				if err == nil || !strings.Contains(err.Error(), scheme) {
					t.Errorf("a KMS key without PSS: %v", err)
				}
			}
		})
	}
}

func TestAKMSThatCannotServe(t *testing.T) {
	for _, reference := range []string{"no-such-plugin://key", kmstest.Scheme + filepath.Join(t.TempDir(), "absent")} {
		if _, err := keys.OpenKMS(t.Context(), reference); err == nil {
			t.Errorf("%s opened", reference)
		}
	}
}

func TestEncryptedFiles(t *testing.T) {
	made := must(keys.Generate(keys.ECDSAP256))
	pem := must(made.PrivatePEM([]byte("right")))
	open := func(passphrase string) (*keys.Signer, error) {
		return keys.ParsePrivateKey(pem, func() ([]byte, error) { return []byte(passphrase), nil })
	}
	if must(open("right")).ID() != made.ID() {
		t.Error("another key came back")
	}
	if _, err := open("wrong"); err == nil || !strings.Contains(err.Error(), "wrong passphrase") {
		t.Errorf("a wrong passphrase: %v", err)
	}
	if _, err := keys.ParsePrivateKey(pem, nil); err == nil || !strings.Contains(err.Error(), "encrypted") {
		t.Errorf("no passphrase: %v", err)
	}
}

func TestAnECKeyAfterItsParameters(t *testing.T) {
	private := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	file := append(pem.EncodeToMemory(&pem.Block{Type: "EC PARAMETERS", Bytes: must(asn1.Marshal(asn1.ObjectIdentifier{1, 2, 840, 10045, 3, 1, 7}))}),
		pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: must(x509.MarshalECPrivateKey(private))})...)
	if must(keys.ParsePrivateKey(file, nil)).ID() != must(keys.NewPublicKey(private.Public())).ID() {
		t.Error("another key came back")
	}
}

func TestWeakOrForeignKeysAreRefused(t *testing.T) {
	for name, public := range map[string]any{
		"P-384": must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader)).Public(), "RSA-1024": must(rsa.GenerateKey(rand.Reader, 1024)).Public(),
		"short": ed25519.PublicKey{1}, "nothing": nil,
	} {
		if _, err := keys.NewPublicKey(public); err == nil {
			t.Errorf("%s was accepted", name)
		}
	}
}

func TestDerivationIsAsTheFormatSays(t *testing.T) {
	text := strings.Repeat("0b", 32)
	secret := must(keys.ParseSecret(text))
	seed := must(hkdf.Key(sha256.New, must(hex.DecodeString(text)), nil, "tufshard/1/content/id/packages/a", 32))
	want := must(keys.NewPublicKey(ed25519.NewKeyFromSeed(seed).Public())).ID()
	if got := secret.Derive(keys.Content, "id/packages/a").ID(); got != want {
		t.Errorf("derived %s, want %s", got, want)
	}
	if secret.Derive(keys.Content, "id/packages/b").ID() == want || secret.Derive(keys.Freshness, "id/packages/a").ID() == want {
		t.Error("repos or roles share a key")
	}
	for _, bad := range []string{"", text[2:], text + "00", "zz" + text[2:]} {
		if _, err := keys.ParseSecret(bad); err == nil {
			t.Errorf("%q is a secret", bad)
		}
	}
}

func TestPrintingRevealsOnlyIDs(t *testing.T) {
	secret, signer := must(keys.NewSecret()), must(keys.Generate(keys.Ed25519))
	for _, verb := range []string{"%v", "%+v", "%#v", "%x"} {
		if got := fmt.Sprintf(verb+" "+verb, secret, signer); got != "secret "+secret.ID()+" key "+signer.ID() {
			t.Errorf("%s prints %s", verb, got)
		}
	}
}
