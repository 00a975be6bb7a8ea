// Package publish makes a repo ([Init]) and moves its ledger ([MoveLedger]).
//
// The packages below it are the one pipeline from changes to a signed tree, which
// the command line, the service and package publisher share. Each does one job,
// and imports only those listed before it:
//
//	graph    the dependency graph, for hints
//	txn      one transaction: read the ledger, sign, commit, write out; begin here
//	frontpage  index.html
//	index    what follows a release: top level, catalog, indexes
//	release  changes to records
//	repair   ledger and tree disagree
//	rekey    changes to keys and owners
//	upkeep   the passing of time
//	queue    changes that wait
package publish

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"io/fs"
	"os"
	"strings"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/publish/index"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/ledger/sealed"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/toplevel"
)

// DefaultBins suits channels of up to 65,000 names. Another number takes the offline key, so a small channel starts with it too.
const DefaultBins = 2048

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
func Init(ctx context.Context, wanted InitOptions, options txn.Options) (id string, err error) {
	c := wanted.Config
	if err := errors.Join(c.Check(), c.CheckLedgerIsPrivate(), toplevel.Bins{Prefix: index.FirstBinPrefix, Count: wanted.Bins}.Check()); err != nil {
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
	random := make([]byte, 16)
	_, _ = rand.Read(random) // never fails
	if id = hex.EncodeToString(random); store.IsBucket(c.Ledger) {
		c.ChannelID = id
		if _, err := keyring.NewOnline(c).Generate(keyring.Ledger); err != nil {
			return "", err
		}
	}
	p, err := txn.OpenParts(ctx, c, options, true)
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, p.Close()) }()
	err = p.Exclusively(ctx, func() error {
		if err := create(ctx, p, id, wanted.Bins, passphrase); err != nil {
			return err
		}
		return release.FinishLocked(ctx, p)
	})
	return id, err
}

func checkUnused(ctx context.Context, c config.Config) error {
	paths := []string{c.Path(config.FileName), c.RootFile(), c.OnlineKeys(), c.OfflineKeys()}
	if !strings.Contains(c.Ledger, "://") {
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
	err = tree.List(ctx, "", func(e store.Entry) error {
		folder, file, _ := strings.Cut(e.Path, "/")
		switch _, isRole := layout.RepoOfFile(e.Path); {
		case isRole:
			return fault.Input.Errorf("%s already holds a channel, and init never overwrites one; if its ledger is lost, see 'tufshard recover'", c.Path(c.Store))
		case layout.CheckSubdir(folder) == nil && (ingest.IsRepodata(strings.ToLower(file)) || e.Path == layout.Index(folder)):
			return fault.Input.Errorf("%s already holds a channel, whose %s init would overwrite; to move it over, give init an empty store, "+
				"run 'tufshard publish --import' on the old channel's folder or URL, and serve the new store at the old URL", c.Path(c.Store), e.Path)
		}
		return nil
	})
	if err == nil && store.IsBucket(c.Ledger) {
		err = checkNoLedgerInBucket(ctx, c)
	}
	if err != nil {
		return err
	}
	return txn.TryBuckets(ctx, c, tree)
}

func checkNoLedgerInBucket(ctx context.Context, c config.Config) error {
	bucket, err := c.OpenLedgerBucket(ctx)
	if err != nil {
		return err
	}
	tag, err := bucket.Tag(ctx, sealed.Head)
	if tag != "" {
		return fault.Input.Errorf("%s already holds a ledger, and init never overwrites one", c.Ledger)
	}
	return err
}

// create makes the keys, commits the channel, and writes root.json and the
// config. The store is still untouched, and any later command can finish it.
func create(ctx context.Context, p *txn.Publisher, id string, bins int, passphrase []byte) error {
	if _, err := p.Ledger.Channel(ctx); err == nil {
		return fault.Input.Errorf("the ledger already holds a channel, and init never overwrites one")
	} else if !errors.Is(err, ledger.ErrEmpty) {
		return err
	}
	tx := p.Begin(txn.Normal, &ledger.Channel{
		ID: id, TriedBucket: txn.BucketsOf(p.Config), BinPrefix: index.FirstBinPrefix, BinCount: bins, Subdirs: map[string]*ledger.Subdir{layout.Noarch: {}},
	})
	for _, role := range keyring.Roles {
		secret, err := p.Secrets.Generate(role)
		if err != nil {
			return err
		}
		*tx.Channel.Secrets.Of(role) = secret.ID()
	}
	top := tx.NewRepo(layout.Top)
	if err := signOfflineRoles(ctx, tx, top, passphrase); err != nil {
		return err
	}
	if err := signFirstBins(ctx, tx, top); err != nil {
		return err
	}
	tx.Journal("init", "channel "+tx.Channel.ID)
	settings, err := p.Config.Marshal()
	if err == nil {
		err = p.Ledger.Commit(ctx, &tx.Commit)
	}
	if err == nil {
		err = keyring.CreateFile(p.Config.RootFile(), top.Root().Data, 0o644)
	}
	if err == nil {
		// A PostgreSQL URL may hold a password.
		err = keyring.CreateFile(p.Config.Path(config.FileName), settings, 0o600)
	}
	return err
}

func signOfflineRoles(ctx context.Context, tx *txn.Tx, top *txn.Repo, passphrase []byte) error {
	offline := map[string]*keys.Signer{}
	for _, role := range []string{metadata.ROOT, metadata.TARGETS} {
		signer, err := keys.Generate(keys.Ed25519)
		if err == nil {
			err = keyring.SaveKey(keyring.KeyBase(tx.Config.OfflineKeys(), role, signer.Public()), signer, passphrase)
		}
		if err != nil {
			return err
		}
		offline[role] = signer
	}
	registrar, err := top.Signers(ctx, keys.Registrar)
	if err != nil {
		return err
	}
	freshness, err := top.Signers(ctx, keys.Freshness)
	if err != nil {
		return err
	}
	expires := tx.Expiry(tx.Config.Lifetimes.Root)
	root, targets := offline[metadata.ROOT], offline[metadata.TARGETS]
	return errors.Join(
		top.SignRoot(subrepo.RootKeys{
			Root: subrepo.Only(root.Public()), Targets: subrepo.Only(targets.Public()), Freshness: subrepo.Only(freshness[0].Public()),
		}, expires, root),
		top.Top().SignTargets(toplevel.Delegation{Bins: tx.Channel.Bins(), Registrar: subrepo.Only(registrar[0].Public())}, expires, targets))
}

// signFirstBins signs the catalog, and bins that list it and the description.
func signFirstBins(ctx context.Context, tx *txn.Tx, top *txn.Repo) error {
	if err := index.UpdateIndexes(ctx, tx); err != nil {
		return err
	}
	changes, err := index.WaitingForBins(ctx, tx)
	if err != nil {
		return err
	}
	return index.SignTop(ctx, tx, top, index.WithEveryBin(tx, changes), txn.Roles{})
}
