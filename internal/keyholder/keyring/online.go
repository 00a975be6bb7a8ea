// Package keyring finds a publisher's secrets and key files, and stores new ones.
// [Online] has the secrets of the publisher, and [Offline] the keys of people.
package keyring

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/keys"
)

const (
	maxKeyFileSize = 1 << 20
	commandTimeout = time.Minute
	// searchAgainAfter lets a service notice a rotation without running a
	// secret manager's command for every package.
	searchAgainAfter = 5 * time.Second
)

// Roles lists the online secrets.
var Roles = []keys.Role{keys.Registrar, keys.Content, keys.Freshness}

// Ledger is the role of the secret that seals a ledger in a bucket, and signs nothing.
const Ledger keys.Role = "ledger"

// ErrMissing means that no source has the secret.
var ErrMissing = errors.New("not on this host")

// Online finds secrets by the IDs that the ledger gives. For each role it
// looks in ROLE*.secret files, then in TUFSHARD_ROLE_SECRET, then runs the
// config's command. Each may give several, separated by white space.
type Online struct {
	dir      string
	commands map[keys.Role][]string

	mu     sync.Mutex
	found  map[string]*keys.Secret
	misses map[string]miss
}

type miss struct {
	at  time.Time
	err error
}

// NewOnline reads nothing until a secret is needed.
func NewOnline(c config.Config) *Online {
	return &Online{
		dir: c.OnlineKeys(),
		commands: map[keys.Role][]string{
			keys.Registrar: c.Secrets.RegistrarCommand, keys.Content: c.Secrets.ContentCommand, keys.Freshness: c.Secrets.FreshnessCommand,
			Ledger: c.Secrets.LedgerCommand,
		},
		found: map[string]*keys.Secret{}, misses: map[string]miss{},
	}
}

// Secret returns the secret with this ID.
func (o *Online) Secret(ctx context.Context, role keys.Role, id string) (*keys.Secret, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if secret := o.found[id]; secret != nil {
		return secret, nil
	}
	if last := o.misses[id]; time.Since(last.at) < searchAgainAfter {
		return nil, last.err
	}
	var problems []error
	for _, source := range o.sources() {
		secrets, err := source(ctx, role)
		problems = append(problems, err)
		for _, secret := range secrets {
			o.found[secret.ID()] = secret
		}
		if secret := o.found[id]; secret != nil {
			return secret, nil
		}
	}
	err := errors.Join(fault.Input.Errorf("the %s secret %s is %w; put it in %s or %s, or if it is lost run 'tufshard key rotate %[1]s --revoke'",
		role, id, ErrMissing, o.dir, variable(role)), errors.Join(problems...))
	o.misses[id] = miss{time.Now(), err}
	return nil, err
}

// All returns every secret that the sources have for a role.
func (o *Online) All(ctx context.Context, role keys.Role) ([]*keys.Secret, error) {
	var all []*keys.Secret
	for _, source := range o.sources() {
		secrets, err := source(ctx, role)
		if err != nil {
			return nil, err
		}
		all = append(all, secrets...)
	}
	return all, nil
}

// Where returns, by ID, the place of every secret that the sources have for a role.
func (o *Online) Where(ctx context.Context, role keys.Role) (map[string]string, error) {
	places := map[string]string{}
	var problems []error
	for i, source := range o.sources() {
		secrets, err := source(ctx, role)
		problems = append(problems, err)
		for _, secret := range secrets {
			place := []string{o.dir, variable(role), "secrets." + string(role) + "_command"}[i]
			if _, err := os.Stat(o.File(role, secret.ID())); err == nil {
				place = o.File(role, secret.ID())
			}
			places[secret.ID()] = cmp.Or(places[secret.ID()], place)
		}
	}
	return places, errors.Join(problems...)
}

// Generate makes a secret and stores it in a file of its own.
func (o *Online) Generate(role keys.Role) (*keys.Secret, error) {
	secret, err := keys.NewSecret()
	if err != nil {
		return nil, err
	}
	return secret, o.Save(role, secret)
}

// HasFolder reports whether this host keeps secrets in files. A job that is given them in variables does not.
func (o *Online) HasFolder() bool {
	files, _ := fs.Glob(os.DirFS(o.dir), "*.secret")
	return len(files) > 0
}

// Save stores a secret in a file of its own.
func (o *Online) Save(role keys.Role, secret *keys.Secret) error {
	return CreateFile(o.File(role, secret.ID()), []byte(secret.Hex()+"\n"), 0o600)
}

// File is where Generate stores a secret.
func (o *Online) File(role keys.Role, id string) string {
	return filepath.Join(o.dir, string(role)+"-"+id+".secret")
}

type source func(context.Context, keys.Role) ([]*keys.Secret, error)

func (o *Online) sources() []source { return []source{o.fromFiles, fromVariable, o.fromCommand} }

func (o *Online) fromFiles(_ context.Context, role keys.Role) ([]*keys.Secret, error) {
	entries, err := os.ReadDir(o.dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	var all []*keys.Secret
	for _, entry := range entries {
		if name := strings.ToLower(entry.Name()); !strings.HasPrefix(name, string(role)) || !strings.HasSuffix(name, ".secret") {
			continue
		}
		file := filepath.Join(o.dir, entry.Name())
		text, readErr := text.ReadFile(file, maxKeyFileSize)
		secrets, parseErr := parseSecrets(file, string(text))
		all, err = append(all, secrets...), errors.Join(err, readErr, parseErr)
	}
	return all, err
}

func variable(role keys.Role) string { return "TUFSHARD_" + strings.ToUpper(string(role)) + "_SECRET" }

func fromVariable(_ context.Context, role keys.Role) ([]*keys.Secret, error) {
	return parseSecrets(variable(role), os.Getenv(variable(role)))
}

func (o *Online) fromCommand(ctx context.Context, role keys.Role) ([]*keys.Secret, error) {
	args := o.commands[role]
	if len(args) == 0 {
		return nil, nil
	}
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	command := exec.CommandContext(ctx, args[0], args[1:]...)
	command.Stderr, command.WaitDelay = os.Stderr, time.Second
	output, err := command.Output()
	if err != nil {
		return nil, fmt.Errorf("secrets.%s_command: %w", role, err)
	}
	return parseSecrets("the output of secrets."+string(role)+"_command", string(output))
}

func parseSecrets(source, text string) ([]*keys.Secret, error) {
	var secrets []*keys.Secret
	for word := range strings.FieldsSeq(text) {
		secret, err := keys.ParseSecret(word)
		if err != nil {
			return secrets, fault.Input.Errorf("%s: %w", source, err)
		}
		secrets = append(secrets, secret)
	}
	return secrets, nil
}

// NoteRevoked leaves a mark beside the secrets for each ID. The marks outlast the ledger
// and the tree, which can both be set back. A host without the folder keeps none.
func (o *Online) NoteRevoked(ids []string) (err error) {
	if _, missing := os.Stat(o.dir); missing == nil {
		for _, id := range ids {
			if !o.IsRevoked(id) {
				err = errors.Join(err, CreateFile(filepath.Join(o.dir, id+revokedMark), nil, 0o600))
			}
		}
	}
	return err
}

const revokedMark = ".revoked"

// IsRevoked reports whether a secret or a key has a mark.
func (o *Online) IsRevoked(id string) bool {
	_, err := os.Lstat(filepath.Join(o.dir, id+revokedMark))
	return err == nil
}

// Revoked lists the marks.
func (o *Online) Revoked() (ids []string) {
	entries, _ := os.ReadDir(o.dir)
	for _, entry := range entries {
		if id, isMark := strings.CutSuffix(entry.Name(), revokedMark); isMark {
			ids = append(ids, id)
		}
	}
	return ids
}
