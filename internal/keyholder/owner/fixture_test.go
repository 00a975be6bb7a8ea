package owner_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/subrepo/shard"
)

const repoName = "id/packages/a"

var now = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func errOf[T any](_ T, err error) error { return err }

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want %q", err, text)
	}
}

func wantBadInput(t *testing.T, err error, text string) {
	t.Helper()
	if wantError(t, err, text); fault.KindOf(err) != fault.Input {
		t.Errorf("%v is not bad input", err)
	}
}

// key is the same for the same seed.
func key(seed int) *keys.Signer {
	return must(keys.ParseSecret(fmt.Sprintf("%064x", seed))).Derive(keys.Content, repoName)
}

func only(seed int) subrepo.Quorum { return subrepo.Only(key(seed).Public()) }

// signedRepo has so many roots, all of key 1.
func signedRepo(name string, roots int) subrepo.Repo {
	repo := subrepo.Repo{Name: name}
	for range roots {
		check(repo.SignRoot(subrepo.RootKeys{Root: only(1), Targets: only(1), Freshness: only(1)}, now, key(1)))
	}
	return repo
}

func recordJSON(name, version, license string) string {
	return fmt.Sprintf(`{"name":%q,"version":%q,"build":"0","build_number":0,"depends":["python"],"license":%q}`, name, version, license)
}

func shardOf(name string, versions ...string) (s shard.Shard) {
	for _, version := range versions {
		s.Records = append(s.Records, must(shard.ParseRecord(name+"-"+version+"-0.conda", []byte(recordJSON(name, version, "MIT")))))
	}
	return s
}

func handover() owner.Handover {
	return owner.Handover{Repo: repoName, Freshness: key(9).Public(), Sources: map[string]shard.Shard{"noarch": shardOf("a", "1")}}
}

func input(t *testing.T, file, record string) *ingest.Batch {
	batch := must(ingest.ReadRepodata(t.Context(), "input", strings.NewReader(fmt.Sprintf(`{%q:%s}`, file, record)), ingest.Options{Subdir: "noarch"}))
	t.Cleanup(func() { check(batch.Close()) })
	return batch
}

// open is a new run of the program, which has only what the folder holds.
func open(dir string) owner.Folder {
	return owner.Folder{Dir: dir, Keys: &keyring.Offline{Dir: owner.KeyDir(dir)}, Out: filepath.Join(dir, "out.submission"), Now: now}
}

func newFolder(t *testing.T, h owner.Handover) (dir string) {
	dir = t.TempDir()
	must(open(dir).Init(t.Context(), "a", h, owner.NewKeys{}, false))
	return dir
}

// submitted is the last submission that a folder wrote.
func submitted(t *testing.T, dir string) *owner.Submission {
	s := must(owner.ReadSubmission(open(dir).Out))
	t.Cleanup(func() { check(s.Close()) })
	return s
}

// rewrite replaces the last of a text in a file.
func rewrite(path, old, replacement string) {
	before, after, found := strings.CutLast(string(must(os.ReadFile(path))), old)
	if !found {
		panic(path + " lacks " + old)
	}
	check(os.WriteFile(path, []byte(before+replacement+after), 0o600))
}
