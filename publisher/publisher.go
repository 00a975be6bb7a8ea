// Package publisher makes and maintains a signed channel, as the tufshard
// command does and in the same folder. Begin at [Create] or [Open].
//
// A call that is interrupted, by its context or by a crash, leaves a channel that
// verifies, and the same call finishes the job; for Create, see there. Any number
// of programs may have one repo open.
package publisher

import (
	"cmp"
	"context"
	"os"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/config"
)

// The kinds of failure, for errors.Is. The first four are those of package client.
// A failure of the disk, the ledger or the store may have none of them.
var (
	// ErrVerification means that the published tree is damaged or forged.
	ErrVerification error = fault.Verification
	// ErrExpired means that a role has expired.
	ErrExpired error = fault.Expired
	// ErrInput means that an argument, an option or an input is wrong.
	ErrInput error = fault.Input

	// ErrUnavailable means that an input's URL cannot be read.
	ErrUnavailable error = fault.Unavailable
	// ErrTreeAhead is an ErrVerification: the tree holds signed work that the
	// ledger lacks. Either the ledger is outdated, or keys are stolen.
	ErrTreeAhead = txn.ErrTreeAhead
	// ErrMissingSecret is an ErrInput: an online secret is needed that this host lacks.
	ErrMissingSecret = keyring.ErrMissing
)

// Options are a repo's surroundings. Each may be left out. The functions may be
// called from several goroutines, and must not call the repo.
type Options struct {
	// Actor is who the journal says made the changes. The default is USER@HOST.
	Actor string
	// Notify gets warnings that the operator should see, one at a time.
	Notify func(message string)
	// Progress is told how far a long job has come. job is for people to read.
	Progress func(job string, done, total int)
	// Now replaces time.Now.
	Now func() time.Time
}

func (o Options) internal() txn.Options {
	return txn.Options{Actor: o.Actor, Warn: o.Notify, Progress: o.Progress, Now: o.Now}
}

// Settings describe a new channel. All but a passphrase may be left out. They are
// kept in the repo's tufshard.toml, which has more.
type Settings struct {
	// Passphrase encrypts the offline keys. It may be empty only with Unencrypted.
	Passphrase  []byte
	Unencrypted bool
	// Bins is a power of two, about an eighth of the package names. The default is 2,048.
	Bins int
	// Store holds the published tree: a folder, relative to the repo's, or
	// s3://bucket/prefix. The default is "public".
	Store string
	// S3Endpoint is the URL of an S3-compatible server.
	S3Endpoint string
	// Ledger is an SQLite file, relative to the repo's folder, or a postgres:// URL.
	// The default is "ledger.db".
	Ledger string
	// BaseURL says that archives are hosted at BaseURL/SUBDIR/FILE, and not in the tree.
	BaseURL string
	// TimestampLifetime is how long the channel verifies without [Repo.Renew]. The default is a week.
	TimestampLifetime time.Duration
}

// Repo is an open repo: a channel's ledger, keys and published tree. It is safe for concurrent use.
type Repo struct{ p *txn.Publisher }

// Create makes a repo in dir, with new keys and an empty channel, and opens it.
// It never overwrites a repo or any part of one. The folder keys/offline in dir
// is needed only by [Repo.Rotate], and belongs on another machine.
//
// If it is interrupted and [Open] succeeds, [Repo.Renew] finishes the job.
// Otherwise nothing is published yet: start again with an empty folder and ledger.
func Create(ctx context.Context, dir string, settings Settings, options Options) (*Repo, error) {
	if dir == "" || (len(settings.Passphrase) == 0) != settings.Unencrypted {
		return nil, fault.Input.Errorf("a new repo needs a folder, and either a passphrase or Unencrypted")
	}
	c := config.Default(dir)
	c.Store, c.Ledger = cmp.Or(settings.Store, c.Store), cmp.Or(settings.Ledger, c.Ledger)
	c.S3.Endpoint, c.BaseURL = settings.S3Endpoint, settings.BaseURL
	c.Lifetimes.Timestamp.Duration = cmp.Or(settings.TimestampLifetime, c.Lifetimes.Timestamp.Duration)
	_, err := publish.Init(ctx, publish.InitOptions{
		Config: c, Bins: cmp.Or(settings.Bins, publish.DefaultBins), Passphrase: func() ([]byte, error) { return settings.Passphrase, nil },
	}, options.internal())
	if err != nil {
		return nil, err
	}
	return Open(ctx, dir, options)
}

// Open opens the repo in dir.
func Open(ctx context.Context, dir string, options Options) (*Repo, error) {
	p, err := txn.Open(ctx, dir, options.internal())
	if err != nil {
		return nil, err
	}
	return &Repo{p}, nil
}

// Close releases the ledger.
func (r *Repo) Close() error { return r.p.Close() }

// Root returns the root.json to give to new clients. Rotating the root keys replaces it.
func (r *Repo) Root() ([]byte, error) { return os.ReadFile(r.p.Config.RootFile()) }

// Location is where the published tree is: a folder, which package client reads
// as it is, or s3://bucket/prefix.
func (r *Repo) Location() string { return r.p.Config.Path(r.p.Config.Store) }
