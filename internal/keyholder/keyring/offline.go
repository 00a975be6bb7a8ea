package keyring

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/keys"
)

// Offline finds the keys of people: root, targets and owner keys. A reference
// to one is a PEM file, an agent's or a KMS's NAME://KEY, or a .kms file that holds such a name.
type Offline struct {
	// Dir is searched for .key, .pem and .kms files. It need not exist.
	Dir string
	// Passphrase is asked for each encrypted file that is needed.
	Passphrase func(file string) ([]byte, error)
	// NewPassphrase is asked once, for the keys that Save stores. plain says
	// that an unencrypted file has been used. Nil stores them unencrypted.
	NewPassphrase func(plain bool) ([]byte, error)

	// opened has keys by reference.
	opened   map[string]*keys.Signer
	problems map[string]error
	unsaved  []newKey
	plain    bool
}

type newKey struct {
	base   string
	signer *keys.Signer
}

func isKMS(reference string) bool { return strings.Contains(reference, "://") }

// Open returns the key behind a reference, and makes it one of those that Find knows.
func (o *Offline) Open(ctx context.Context, reference string) (*keys.Signer, error) {
	if signer := o.opened[reference]; signer != nil {
		return signer, nil
	}
	signer, err := o.open(ctx, reference)
	if err != nil {
		return nil, fault.Input.Errorf("key %s: %w", reference, err)
	}
	o.keep(reference, signer)
	return signer, nil
}

func (o *Offline) keep(reference string, signer *keys.Signer) {
	if o.opened == nil {
		o.opened = map[string]*keys.Signer{}
	}
	o.opened[reference] = signer
}

func (o *Offline) open(ctx context.Context, reference string) (*keys.Signer, error) {
	if isKMS(reference) {
		return keys.OpenKMS(ctx, reference)
	}
	text, err := text.ReadFile(reference, maxKeyFileSize)
	if err != nil {
		return nil, err
	}
	if strings.EqualFold(filepath.Ext(reference), ".kms") {
		return keys.OpenKMS(ctx, strings.TrimSpace(string(text)))
	}
	encrypted := false
	signer, err := keys.ParsePrivateKey(text, func() ([]byte, error) {
		if encrypted = true; o.Passphrase == nil {
			return nil, errors.New("it is encrypted, and no passphrase was given")
		}
		return o.Passphrase(reference)
	})
	o.plain = o.plain || err == nil && !encrypted
	return signer, err
}

// Public returns the public key of a reference, which may also be a public PEM file.
func (o *Offline) Public(ctx context.Context, reference string) (keys.PublicKey, error) {
	if !isKMS(reference) {
		text, err := text.ReadFile(reference, maxKeyFileSize)
		if err == nil && strings.Contains(string(text), "PUBLIC KEY-----") {
			key, err := keys.ParsePublicKey(text)
			if err != nil {
				return key, fault.Input.Errorf("key %s: %w", reference, err)
			}
			return key, nil
		}
	}
	signer, err := o.Open(ctx, reference)
	if err != nil {
		return keys.PublicKey{}, err
	}
	return signer.Public(), nil
}

// KeyFile is a key in the folder.
type KeyFile struct {
	Path string
	// ID comes from the .pub file beside it, and is empty if there is none.
	ID string
}

// Files lists the folder's keys without opening them.
func (o *Offline) Files() ([]KeyFile, error) {
	entries, err := os.ReadDir(o.Dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	var files []KeyFile
	for _, entry := range entries {
		extension := filepath.Ext(entry.Name())
		if !slices.Contains([]string{".key", ".pem", ".kms"}, strings.ToLower(extension)) {
			continue
		}
		file := KeyFile{Path: filepath.Join(o.Dir, entry.Name())}
		text, _ := text.ReadFile(strings.TrimSuffix(file.Path, extension)+".pub", maxKeyFileSize)
		if key, err := keys.ParsePublicKey(text); err == nil {
			file.ID = key.ID()
		}
		files = append(files, file)
	}
	return files, err
}

// Find returns those of the wanted keys that are at hand. Explain says why others are not.
func (o *Offline) Find(ctx context.Context, wanted ...keys.PublicKey) []*keys.Signer {
	if o.problems == nil {
		o.problems = map[string]error{}
	}
	missing := func(id string) bool {
		return slices.ContainsFunc(wanted, func(key keys.PublicKey) bool { return (id == "" || id == key.ID()) && o.withID(key.ID()) == nil })
	}
	files, err := o.Files()
	o.problems[o.Dir] = err
	for _, file := range files {
		if o.problems[file.Path] == nil && missing(file.ID) {
			_, o.problems[file.Path] = o.Open(ctx, file.Path)
		}
	}
	var signers []*keys.Signer
	for _, key := range wanted {
		if signer := o.withID(key.ID()); signer != nil && !slices.Contains(signers, signer) {
			signers = append(signers, signer)
		}
	}
	return signers
}

func (o *Offline) withID(id string) *keys.Signer {
	for _, signer := range o.opened {
		if signer.ID() == id {
			return signer
		}
	}
	return nil
}

// Folders returns the folders from which a key was opened, with "" for a KMS's NAME://KEY.
func (o *Offline) Folders(id string) (dirs []string) {
	for reference, signer := range o.opened {
		switch {
		case signer.ID() != id:
		case isKMS(reference):
			dirs = append(dirs, "")
		default:
			dirs = append(dirs, filepath.Dir(reference))
		}
	}
	return dirs
}

// Explain adds, to an error about missing keys, what kept Find from opening any.
func (o *Offline) Explain(err error) error {
	files, _ := o.Files()
	errs := []error{o.problems[o.Dir]}
	for _, file := range files {
		errs = append(errs, o.problems[file.Path])
	}
	return errors.Join(append(errs, err)...)
}

// Generate makes a key that Find knows at once, and that stays in memory until Save.
func (o *Offline) Generate(role string, algorithm keys.Algorithm) (keys.PublicKey, error) {
	signer, err := keys.Generate(algorithm)
	if err != nil {
		return keys.PublicKey{}, fault.Input.Wrap(err)
	}
	base := KeyBase(o.Dir, role, signer.Public())
	o.keep(base+".key", signer)
	o.unsaved = append(o.unsaved, newKey{base, signer})
	return signer.Public(), nil
}

// Save stores the generated keys and returns their files. Call it before anything depends on them.
func (o *Offline) Save() (files []string, err error) {
	var passphrase []byte
	if len(o.unsaved) > 0 && o.NewPassphrase != nil {
		if passphrase, err = o.NewPassphrase(o.plain); err != nil {
			return nil, err
		}
	}
	for ; len(o.unsaved) > 0; o.unsaved = o.unsaved[1:] {
		key := o.unsaved[0]
		if err := SaveKey(key.base, key.signer, passphrase); err != nil {
			return files, fmt.Errorf("storing a new key: %w", err)
		}
		files = append(files, key.base+".key")
	}
	return files, nil
}

// ForgetUnsaved drops the keys that were generated for a plan that is abandoned.
func (o *Offline) ForgetUnsaved() { o.unsaved = nil }
