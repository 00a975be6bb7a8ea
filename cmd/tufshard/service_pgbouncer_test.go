//go:build interop && unix

package main

import (
	"testing"

	"github.com/tufshard/tufshard/internal/state/ledger/ledgertest"
)

func TestInteropServiceBehindPgBouncer(t *testing.T) {
	s := newSite(t, "--ledger", ledgertest.PgBouncer(t, "postgres"))
	first, second, dir := s.start(), s.start(), t.TempDir()
	s.run("publish", "--server", first.URL, "--stage", "s", s.archive(dir, "app", "1"), s.archive(dir, "app", "2"))
	s.run("stage", "commit", "s", "--server", second.URL)
	s.run("publish", "--repo", s.repo, s.archive(dir, "app", "3"))
	if n := s.builds(first.URL, "app"); n != 3 {
		t.Errorf("app has %d builds", n)
	}
}
