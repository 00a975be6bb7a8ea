package rekey

import (
	"context"
	"maps"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/keys"
)

// rotateLedger seals a ledger in a bucket with another secret. Nothing is signed.
func rotateLedger(ctx context.Context, p *txn.Publisher, request Request) (outcome Outcome, err error) {
	if !p.Ledger.InBucket() || len(request.Rotate) > 1 || len(request.NewSecrets) > 1 {
		return outcome, fault.Input.Errorf("only a ledger in a bucket has a secret, and that is rotated in a command of its own")
	}
	channel, err := p.Ledger.Channel(ctx)
	if err != nil {
		return outcome, err
	}
	var secret *keys.Secret
	if len(request.NewSecrets) == 1 {
		_, secret, err = unusedSecret(ctx, p, usedSecrets(channel), request.NewSecrets[0], keyring.Ledger)
	} else if secret, err = newSecret(p, keyring.Ledger); err == nil {
		outcome.NewFiles, err = []string{p.Secrets.File(keyring.Ledger, secret.ID())}, p.Secrets.Save(keyring.Ledger, secret)
	}
	if err != nil {
		return outcome, err
	}
	// The old secret is noted first, so that no interruption lets it come back.
	var old string
	err = p.RunAlone(ctx, txn.Normal, func(tx *txn.Tx) error {
		old = p.Ledger.SecretID()
		tx.Channel.FormerSecrets = append(tx.Channel.FormerSecrets, old)
		return nil
	})
	if err == nil {
		err = p.Ledger.Reseal(ctx, secret)
	}
	if err != nil {
		return outcome, err
	}
	outcome.Changes = []string{
		"The ledger is sealed with the secret " + secret.ID() + ".",
		"Take the secret " + old + " from every host and job: while they have it, they accept a ledger that it has sealed.",
	}
	return outcome, p.RunAlone(ctx, txn.Normal, func(tx *txn.Tx) error {
		tx.Journal("rotate", "ledger")
		return nil
	})
}

func ledgerSecrets(ctx context.Context, p *txn.Publisher) (list []KeyInfo) {
	if !p.Ledger.InBucket() {
		return nil
	}
	where, _ := p.Secrets.Where(ctx, keyring.Ledger) // opening the ledger has read them
	for _, id := range slices.Sorted(maps.Keys(where)) {
		list = append(list, KeyInfo{Role: string(keyring.Ledger), ID: id, Where: where[id], State: map[bool]KeyState{true: KeyCurrent, false: KeyUnused}[id == p.Ledger.SecretID()]})
	}
	return list
}
