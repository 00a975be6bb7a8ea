package keyring_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/dev/kmstest"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/keys"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){
		kmstest.Program:  kmstest.Main,
		"secret-manager": func() { fmt.Println(strings.Join(os.Args[1:], "\r\n")) },
	})
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func write(t *testing.T, path, content string) {
	t.Helper()
	if err := keyring.CreateFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
}

func TestSecretsComeFromFilesVariablesAndCommands(t *testing.T) {
	fresh := func() *keys.Secret { return must(keys.NewSecret()) }
	inFile, inVariable, older, newer := fresh(), fresh(), fresh(), fresh()
	c := config.Default(t.TempDir())
	c.Secrets.ContentCommand = []string{"secret-manager", older.Hex(), newer.Hex()}
	write(t, filepath.Join(c.OnlineKeys(), "content.secret"), "\ufeff"+inFile.Hex()+"\r\n")
	t.Setenv("TUFSHARD_CONTENT_SECRET", inVariable.Hex())
	where := must(keyring.NewOnline(c).Where(t.Context(), keys.Content))
	for secret, place := range map[*keys.Secret]string{
		inFile: c.OnlineKeys(), inVariable: "TUFSHARD_CONTENT_SECRET", older: "secrets.content_command", newer: "secrets.content_command",
	} {
		if found := must(keyring.NewOnline(c).Secret(t.Context(), keys.Content, secret.ID())); found.Hex() != secret.Hex() || where[secret.ID()] != place {
			t.Errorf("%v is in %q, want %q", found, where[secret.ID()], place)
		}
	}
	if _, err := keyring.NewOnline(c).Secret(t.Context(), keys.Freshness, inFile.ID()); !errors.Is(err, keyring.ErrMissing) {
		t.Errorf("a secret of another role: %v", err)
	}
}

func TestBadSourcesAreNamedAndNotEchoed(t *testing.T) {
	c := config.Default(t.TempDir())
	c.Secrets.RegistrarCommand = []string{"no-such-secret-manager"}
	t.Setenv("TUFSHARD_REGISTRAR_SECRET", "hunter2")
	_, err := keyring.NewOnline(c).Secret(t.Context(), keys.Registrar, "0011223344556677")
	if text := fmt.Sprint(err); !strings.Contains(text, "registrar_command") || !strings.Contains(text, "64 hex digits") || strings.Contains(text, "hunter2") {
		t.Errorf("got %v", err)
	}
}

func TestNoKeyIsOverwritten(t *testing.T) {
	base, first := filepath.Join(t.TempDir(), "key"), must(keys.Generate(keys.Ed25519))
	if err := keyring.SaveKey(base, first, nil); err != nil {
		t.Fatal(err)
	}
	for _, lost := range []string{"", ".pub"} {
		_ = os.Remove(base + lost)
		if err := keyring.SaveKey(base, must(keys.Generate(keys.Ed25519)), nil); !errors.Is(err, fault.Input) {
			t.Errorf("saving again: %v", err)
		}
	}
	if must(new(keyring.Offline).Open(t.Context(), base+".key")).ID() != first.ID() {
		t.Error("the key changed")
	}
	if mode := must(os.Stat(base + ".key")).Mode().Perm(); mode != 0o600 && runtime.GOOS != "windows" {
		t.Errorf("mode %o", mode)
	}
}

func TestFindOpensOnlyWhatIsWanted(t *testing.T) {
	dir := t.TempDir()
	locked, bare, remote := must(keys.Generate(keys.Ed25519)), must(keys.Generate(keys.ECDSAP256)), must(keys.Generate(keys.ECDSAP256))
	if err := keyring.SaveKey(filepath.Join(dir, "locked"), locked, []byte("right")); err != nil {
		t.Fatal(err)
	}
	inKMS := filepath.Join(t.TempDir(), "key")
	write(t, inKMS, string(must(remote.PrivatePEM(nil))))
	write(t, filepath.Join(dir, "remote.kms"), kmstest.Scheme+inKMS+"\n")
	write(t, filepath.Join(dir, "openssl.pem"), string(must(bare.PrivatePEM(nil))))
	asked := 0
	ring := &keyring.Offline{Dir: dir, Passphrase: func(string) ([]byte, error) { asked++; return []byte("wrong"), nil }}
	if found := ring.Find(t.Context(), bare.Public(), remote.Public()); len(found) != 2 || asked != 0 {
		t.Errorf("found %v after %d prompts", found, asked)
	}
	for range 2 {
		if found := ring.Find(t.Context(), locked.Public()); len(found) != 0 || asked != 1 {
			t.Errorf("found %v after %d prompts", found, asked)
		}
	}
	if err := ring.Explain(nil); !strings.Contains(fmt.Sprint(err), "locked.key: wrong passphrase") {
		t.Errorf("got %v", err)
	}
}

func TestGeneratedKeysWaitForSave(t *testing.T) {
	ring := &keyring.Offline{Dir: filepath.Join(t.TempDir(), "keys")}
	key := must(ring.Generate("root", keys.Ed25519))
	if len(ring.Find(t.Context(), key)) != 1 || len(must(ring.Files())) != 0 {
		t.Fatal("the key should be known, and not stored")
	}
	saved := must(ring.Save())
	if files := must(ring.Files()); len(files) != 1 || files[0] != (keyring.KeyFile{Path: saved[0], ID: key.ID()}) {
		t.Errorf("got %v", files)
	}
}
