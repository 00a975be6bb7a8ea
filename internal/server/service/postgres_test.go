//go:build interop

package service

import (
	"testing"

	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/ledger/ledgertest"
)

func startedOnPostgres(t *testing.T) *fixture {
	return started(t, func(c *config.Config) { c.Ledger = ledgertest.Postgres(t) })
}

func TestInteropRotationBesideUploads(t *testing.T) { rotateBesideUploads(startedOnPostgres(t)) }
