package service

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/tufshard/tufshard/internal/server/indexer/kafka"
	"github.com/tufshard/tufshard/internal/state/config"
)

func TestUpdatesFromTheSource(t *testing.T) {
	t.Parallel()
	source := t.TempDir()
	f := newFixture(t).start(Options{NoIndexer: true})
	c := f.service.channels[""]
	c.Config.Kafka = config.Kafka{Source: source}
	put := func(file string, content []byte) {
		path := filepath.Join(source, "noarch", file)
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, content, 0o644)); err != nil {
			t.Fatal(err)
		}
	}
	a, all := kafka.Wanted{Packages: map[string]bool{"a": true}}, kafka.Wanted{All: true}
	update := func(wanted kafka.Wanted, changes int) {
		t.Helper()
		err := c.QueueUpdates(t.Context(), wanted)
		if queue := must(f.Ledger.Queue(t.Context())); err != nil || len(queue) != changes {
			t.Fatalf("queued %+v, want %d changes: %v", queue, changes, err)
		}
		if err := c.Drain(t.Context()); err != nil {
			t.Fatal(err)
		}
	}
	f.Add(noarch("a", "0"), noarch("uploaded", "1"))
	if c.QueueUpdates(t.Context(), all) == nil {
		t.Error("an empty source passed for one without packages")
	}

	put("a-1-0.conda", archiveOf("a", "1"))
	put("repodata.json", repodata(noarch("a", "2"), noarch("b", "1")))
	update(a, 1)
	update(a, 0)
	f.has("a", "0 1 2")
	f.has("b", "")

	c.Config.Kafka.Sync = true
	put("a-1-0.conda", []byte("half written"))
	update(a, 1)
	f.has("a", "0 1 2")

	put("a-1-0.conda", archiveOf("a", "1"))
	update(a, 1)
	f.has("a", "1 2")
	f.has("uploaded", "1")
	update(all, 2)
	f.has("b", "1")
	f.has("uploaded", "")

	put("repodata.json", nil)
	update(all, 0)
	c.Publisher.Config.MaxRemove = new(1)
	put("repodata.json", []byte("{}"))
	update(all, 0)
	f.has("b", "1")

	// Packages that are drafted side by side cannot both have a file name.
	twin := noarch("twin", "1")
	twin.FileName = "C-1-0.conda"
	c.Config.Kafka.Sync = false
	put("repodata.json", repodata(noarch("c", "1"), twin))
	update(all, 2)
	f.has("c", "")

	put("repodata.json", []byte(`{"packages.conda":{`))
	if c.QueueUpdates(t.Context(), all) == nil {
		t.Error("truncated repodata passed")
	}
	f.audit(false)
}
