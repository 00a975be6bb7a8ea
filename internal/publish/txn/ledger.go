package txn

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/ledger/sealed"
	"github.com/tufshard/tufshard/internal/state/store"
)

const defaultLease = 30 * time.Second

// OpenLedger opens the ledger that a config names, and with create makes one that is missing.
func (p *Publisher) OpenLedger(ctx context.Context, c config.Config, create bool) (*ledger.Ledger, error) {
	if !store.IsBucket(c.Ledger) {
		if dir := filepath.Dir(c.Path(c.Ledger)); !ledger.IsPostgres(c.Ledger) && store.OnNetwork(dir) {
			p.Warnf("%s is on a network file system, which does not give the ledger the locks that it needs; keep it on a local disk, in a bucket or in PostgreSQL", dir)
		}
		return ledger.Open(ctx, c.Path(c.Ledger), create)
	}
	secrets, err := p.Secrets.All(ctx, keyring.Ledger)
	switch {
	case err != nil:
		return nil, err
	case c.ChannelID == "":
		return nil, fault.Input.Errorf("a ledger in a bucket needs channel_id in %s; to put a ledger there, use 'tufshard ledger move'", config.FileName)
	case len(secrets) == 0:
		return nil, fault.Input.Errorf("the ledger secret is %w; put it in %s or TUFSHARD_LEDGER_SECRET; if it is lost, "+
			"put a new one there from 'tufshard key generate --secret', and run 'tufshard recover'", keyring.ErrMissing, c.OnlineKeys())
	}
	bucket, err := c.OpenLedgerBucket(ctx)
	if err != nil {
		return nil, err
	}
	file := &sealed.File{Bucket: bucket, Channel: c.ChannelID, Secrets: secrets}
	_, err = file.Load(ctx)
	switch unreadable := errors.Is(err, sealed.ErrUnreadable); {
	case errors.Is(err, sealed.ErrMoved) && create && c.Ledger != p.Config.Ledger: // it is moving back
		err = file.Abandon(ctx)
	case unreadable && p.options.AbandonUnreadable:
		p.Warnf("%v; recovering replaces it, and its journal is then lost", err)
		err = file.Abandon(ctx)
	case unreadable:
		return nil, fmt.Errorf("%w; check the ledger setting and TUFSHARD_LEDGER_SECRET, or else rebuild it with 'tufshard recover'", err)
	}
	if err != nil {
		return nil, fmt.Errorf("reading the ledger: %w", err)
	}
	lease := &sealed.Lease{Bucket: bucket, Length: defaultLease, Waiting: func() { p.Warnf("waiting for another job to finish, or for its turn to expire") }}
	if c.LedgerLease != nil {
		lease.Length = c.LedgerLease.Duration
	}
	return ledger.OpenInBucket(ctx, file, lease)
}

// TryBuckets makes sure of the conditional writes, on which a store or a ledger in a bucket rests.
func TryBuckets(ctx context.Context, c config.Config, tree store.Store) error {
	if bucket, ok := tree.(store.Bucket); ok {
		if err := bucket.CheckConditions(ctx, layout.TUFDir+"/"); err != nil {
			return err
		}
	}
	if !store.IsBucket(c.Ledger) {
		return nil
	}
	bucket, err := c.OpenLedgerBucket(ctx)
	if err != nil {
		return err
	}
	return bucket.CheckConditions(ctx, "ledger-")
}

// BucketsOf stands for the settings that TryBuckets tries, and is "" if they name no bucket.
func BucketsOf(c config.Config) string {
	if !store.IsBucket(c.Store) && !store.IsBucket(c.Ledger) {
		return ""
	}
	return fmt.Sprintf("%.8x", sha256.Sum256(fmt.Append(nil, []string{c.Store, c.S3.Endpoint, map[bool]string{true: c.Ledger}[store.IsBucket(c.Ledger)]})))
}
