package publish

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"io/fs"
	"os"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/toplevel"
)

// DefaultBins suits channels of up to a few thousand names.
const DefaultBins = 256

const firstBinPrefix = "bin"

// InitOptions describe a new channel.
type InitOptions struct {
	Config config.Config
	Bins   int
	// Passphrase is asked once everything else has been checked. If it is nil
	// or gives nothing, the offline keys are not encrypted.
	Passphrase func() ([]byte, error)
}

// Init makes a repo with an empty channel and returns the channel's ID.
// It never overwrites a repo or any part of one.
func Init(ctx context.Context, wanted InitOptions, options Options) (id string, err error) {
	c := wanted.Config
	if err := errors.Join(c.Check(), toplevel.Bins{Prefix: firstBinPrefix, Count: wanted.Bins}.Check()); err != nil {
		return "", fault.Input.Wrap(err)
	}
	if err := checkUnused(ctx, c); err != nil {
		return "", err
	}
	var passphrase []byte
	if wanted.Passphrase != nil {
		if passphrase, err = wanted.Passphrase(); err != nil {
			return "", err
		}
	}
	if err := os.MkdirAll(c.Dir, 0o755); err != nil {
		return "", err
	}
	p, err := open(ctx, c, options, true)
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, p.Close()) }()
	err = p.exclusively(ctx, func() (err error) {
		if id, err = p.create(ctx, wanted.Bins, passphrase); err != nil {
			return err
		}
		return p.finish(ctx)
	})
	return id, err
}

func checkUnused(ctx context.Context, c config.Config) error {
	paths := []string{c.Path(config.FileName), c.RootFile(), c.OnlineKeys(), c.OfflineKeys()}
	if !ledger.IsPostgres(c.Ledger) {
		paths = append(paths, c.Path(c.Ledger))
	}
	for _, path := range paths {
		if _, err := os.Lstat(path); err == nil {
			return fault.Input.Errorf("%s already exists, and init never overwrites a repo; choose another folder", path)
		} else if !errors.Is(err, fs.ErrNotExist) {
			return fault.Input.Wrap(err)
		}
	}
	tree, err := c.OpenStore(ctx)
	if err != nil {
		return err
	}
	root, err := tree.Open(ctx, layout.Top.Role(metadata.ROOT, 1))
	if err == nil {
		return errors.Join(fault.Input.Errorf("%s already holds a channel, and init never overwrites one", c.Path(c.Store)), root.Close())
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// create makes the keys, commits the channel, and writes root.json and the
// config. The store is still untouched, and any later command can finish it.
func (p *Publisher) create(ctx context.Context, bins int, passphrase []byte) (string, error) {
	if _, err := p.ledger.Channel(ctx); err == nil {
		return "", fault.Input.Errorf("the ledger already holds a channel, and init never overwrites one")
	} else if !errors.Is(err, ledger.ErrEmpty) {
		return "", err
	}
	id := make([]byte, 16)
	_, _ = rand.Read(id) // never fails
	s := p.newStep(normal, &ledger.Channel{
		ID: hex.EncodeToString(id), BinPrefix: firstBinPrefix, BinCount: bins, Subdirs: map[string]*ledger.Subdir{layout.Noarch: {}},
	})
	for _, role := range keyring.Roles {
		secret, err := p.secrets.Generate(role)
		if err != nil {
			return "", err
		}
		*s.channel.Secrets.Of(role) = secret.ID()
	}
	top := s.newRepo(layout.Top)
	if err := s.signOfflineRoles(ctx, top, passphrase); err != nil {
		return "", err
	}
	if err := s.signFirstBins(ctx, top); err != nil {
		return "", err
	}
	s.journal("init", "channel "+s.channel.ID)
	settings, err := p.config.Marshal()
	if err == nil {
		err = p.ledger.Commit(ctx, &s.commit)
	}
	if err == nil {
		err = keyring.CreateFile(p.config.RootFile(), top.Root().Data, 0o644)
	}
	if err == nil {
		// A PostgreSQL URL may hold a password.
		err = keyring.CreateFile(p.config.Path(config.FileName), settings, 0o600)
	}
	return s.channel.ID, err
}

func (s *step) signOfflineRoles(ctx context.Context, top *repo, passphrase []byte) error {
	offline := map[string]*keys.Signer{}
	for _, role := range []string{metadata.ROOT, metadata.TARGETS} {
		signer, err := keys.Generate(keys.Ed25519)
		if err == nil {
			err = keyring.SaveKey(keyring.KeyBase(s.config.OfflineKeys(), role, signer.Public()), signer, passphrase)
		}
		if err != nil {
			return err
		}
		offline[role] = signer
	}
	k := repoKeys{step: s, repo: top}
	registrar, err := k.signers(ctx, keys.Registrar)
	if err != nil {
		return err
	}
	freshness, err := k.signers(ctx, keys.Freshness)
	if err != nil {
		return err
	}
	expires := s.expiry(s.config.Lifetimes.Root)
	root, targets := offline[metadata.ROOT], offline[metadata.TARGETS]
	return errors.Join(
		top.SignRoot(subrepo.RootKeys{
			Root: subrepo.Only(root.Public()), Targets: subrepo.Only(targets.Public()), Freshness: subrepo.Only(freshness[0].Public()),
		}, expires, root),
		top.top().SignTargets(toplevel.Delegation{Bins: s.bins(), Registrar: subrepo.Only(registrar[0].Public())}, expires, targets))
}

// signFirstBins signs the catalog, and bins that list it and the description.
func (s *step) signFirstBins(ctx context.Context, top *repo) error {
	if err := s.updateIndexes(ctx); err != nil {
		return err
	}
	changes, err := s.waitingForBins(ctx)
	if err != nil {
		return err
	}
	return s.signTop(ctx, top, s.withEveryBin(changes), signing{})
}

func (s *step) withEveryBin(changes binChanges) binChanges {
	for _, name := range s.bins().Names() {
		if changes[name] == nil {
			changes[name] = nil
		}
	}
	return changes
}
