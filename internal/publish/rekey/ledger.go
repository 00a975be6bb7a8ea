package rekey

import (
	"context"
	"errors"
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
	var secret *keys.Secret
	old := p.Ledger.SecretID()
	if len(request.NewSecrets) == 0 {
		if secret, err = newSecret(p, keyring.Ledger); err == nil {
			outcome.NewFiles, err = []string{p.Secrets.File(keyring.Ledger, secret.ID())}, p.Secrets.Save(keyring.Ledger, secret)
		}
	} else {
		stored, readErr := p.Secrets.All(ctx, keyring.Ledger)
		i := slices.IndexFunc(stored, func(s *keys.Secret) bool { return s.ID() == request.NewSecrets[0] })
		if i < 0 {
			return outcome, errors.Join(fault.Input.Errorf("no file, variable or command gives a ledger secret with the ID that --new-secret names"), readErr)
		}
		secret = stored[i]
	}
	if err != nil {
		return outcome, err
	}
	if err = p.Ledger.Reseal(ctx, secret); err == nil {
		err = p.RunAlone(ctx, txn.Normal, func(tx *txn.Tx) error {
			tx.Journal("rotate", "ledger")
			return nil
		})
	}
	outcome.Changes = []string{"The ledger is sealed with the secret " + secret.ID() + "."}
	if old != secret.ID() {
		outcome.Changes = append(outcome.Changes, "Take the secret "+old+" from every host and job: while they have it, they accept a ledger that it has sealed.")
	}
	return outcome, err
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
