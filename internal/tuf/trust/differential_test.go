package trust_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"
	"github.com/theupdateframework/go-tuf/v2/metadata/config"
	"github.com/theupdateframework/go-tuf/v2/metadata/updater"

	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/keys"
)

const repoName = "id/top"

var now = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// repository publishes at random, and now and then wrongly.
type repository struct {
	*rand.Rand
	files    map[string][]byte
	signers  map[string][]*keys.Signer
	versions map[string]int64
	stranger *keys.Signer
}

var delegates = []string{"a", "b", "c"}

func newKey() *keys.Signer { return must(keys.Generate(keys.Ed25519)) }

func newRepository(seed uint64) *repository {
	r := &repository{Rand: rand.New(rand.NewPCG(seed, 0)), files: map[string][]byte{},
		signers: map[string][]*keys.Signer{}, versions: map[string]int64{}, stranger: newKey()}
	for _, role := range append(metadata.TOP_LEVEL_ROLE_NAMES[:], delegates...) {
		r.signers[role] = []*keys.Signer{newKey(), newKey()}[:1+r.IntN(2)]
	}
	r.files["1.root.json"] = must(role.Sign(r.root(role.Header{Repo: repoName, Version: 1, Expires: now.AddDate(1, 0, 0)}), r.signers["root"]...))
	r.versions["root"] = 1
	return r
}

func (r *repository) rarely() bool { return r.IntN(45) == 0 }

func (r *repository) list(table map[string]*metadata.Key, role string) (ids []string) {
	for _, signer := range r.signers[role] {
		table[signer.ID()], ids = signer.Public().TUF(), append(ids, signer.ID())
	}
	return ids
}

func (r *repository) root(h role.Header) *role.Root {
	root := role.NewRoot(h)
	for _, role := range metadata.TOP_LEVEL_ROLE_NAMES {
		root.Roles[role] = &metadata.Role{KeyIDs: r.list(root.Keys, role), Threshold: len(r.signers[role])}
	}
	return root
}

func (r *repository) header(roleName string) role.Header {
	r.versions[roleName]++
	if roleName != "root" && r.rarely() {
		r.versions[roleName] = max(1, r.versions[roleName]-1-r.Int64N(3))
	}
	h := role.Header{Repo: repoName, Version: r.versions[roleName], Expires: now}
	if r.rarely() {
		h.Expires = now.Add(-time.Second)
	}
	return h
}

func sign[T metadata.Roles](r *repository, roleName string, signed *T, signers ...*keys.Signer) []byte {
	if r.rarely() {
		signers = append([]*keys.Signer{r.stranger}, signers[1:]...)
	}
	file := must(role.Sign(signed, signers...))
	name := fmt.Sprintf("%d.%s.json", r.versions[roleName], roleName)
	switch {
	case roleName == "timestamp":
		name = "timestamp.json"
	case r.files[name] != nil: // one version keeps one content
		return r.files[name]
	}
	switch older := r.files[fmt.Sprintf("%d.%s.json", r.versions[roleName]-1, roleName)]; {
	case r.rarely():
		r.files[name] = bytes.Replace(file, []byte(`"expires":"2`), []byte(`"expires":"3`), 1)
	case r.rarely() && older != nil:
		r.files[name] = older
	default:
		r.files[name] = file
	}
	return file
}

func (r *repository) rotate() {
	old, role := r.signers["root"], metadata.TOP_LEVEL_ROLE_NAMES[r.IntN(4)]
	r.signers[role] = []*keys.Signer{newKey(), newKey()}[:1+r.IntN(2)]
	if role != "root" {
		old = nil
		r.versions[role] = r.Int64N(r.versions[role] + 1)
	}
	sign(r, "root", r.root(r.header("root")), append(old[:len(old):len(old)], r.signers["root"]...)...)
}

func (r *repository) targets(roleName string, children ...string) *metadata.MetaFiles {
	targets := role.NewTargets(r.header(roleName))
	for _, name := range targetNames {
		if r.IntN(4) == 0 {
			targets.Targets[name] = role.NewTarget(name, r.Int64N(1000), [32]byte{1}, nil)
		}
	}
	if len(children) > 0 {
		targets.Delegations = &metadata.Delegations{Keys: map[string]*metadata.Key{}}
	}
	for _, child := range children {
		targets.Delegations.Roles = append(targets.Delegations.Roles, metadata.DelegatedRole{
			Name: child, KeyIDs: r.list(targets.Delegations.Keys, child), Threshold: len(r.signers[child]),
			Terminating: r.IntN(3) == 0, Paths: []string{[]string{"*/*", "x/*", "*/1"}[r.IntN(3)]},
		})
	}
	return r.entry(roleName, sign(r, roleName, targets, r.signers[roleName]...))
}

func (r *repository) entry(roleName string, file []byte) *metadata.MetaFiles {
	if r.IntN(2) == 0 {
		return &metadata.MetaFiles{Version: r.versions[roleName]}
	}
	if r.rarely() {
		file = append(bytes.Clone(file), ' ')
	}
	return role.Pin(r.versions[roleName], file)
}

var targetNames = []string{"x/1", "x/2", "y/1"}

func (r *repository) publish() {
	if r.IntN(3) == 0 {
		r.rotate()
	}
	listed := map[string]*metadata.MetaFiles{
		"targets.json": r.targets("targets", "a", "b"), "a.json": r.targets("a", "c"), "b.json": r.targets("b"), "c.json": r.targets("c", "a"),
	}
	if r.rarely() {
		delete(listed, "b.json")
	}
	snapshot := r.entry("snapshot", sign(r, "snapshot", role.NewSnapshot(r.header("snapshot"), listed), r.signers["snapshot"]...))
	sign(r, "timestamp", role.NewTimestamp(r.header("timestamp"), snapshot), r.signers["timestamp"]...)
}

// ours is a client that keeps its state in memory.
type ours struct {
	files, kept map[string][]byte
	state       trust.State
}

func (o ours) Kept(role string, _ [32]byte) []byte { return o.kept[role] }

func (o ours) Fetch(_ context.Context, file trust.File, accept func([]byte) error) error {
	raw, ok := o.files[file.Name()]
	switch {
	case !ok && file.Role == "root":
		return trust.ErrEndOfChain
	case !ok || int64(len(raw)) > file.Limit:
		return errors.New("absent or too long")
	}
	err := accept(raw)
	if err == nil {
		o.kept[file.Role] = raw
	}
	return err
}

func (o ours) outcome(ctx context.Context) (outcome string) {
	repo, err := trust.Refresh(ctx, o.Fetch, trust.Config{
		Name: repoName, Root: o.files["1.root.json"], State: maps.Clone(o.state), Now: now, Kept: o.Kept,
		Remember: func(role string, seen trust.Seen) {
			if before, ok := o.state[role]; !ok || seen.Supersedes(before) {
				o.state[role] = seen
			}
		},
	})
	if err != nil {
		return "refused;"
	}
	for _, name := range targetNames {
		if found, err := repo.Find(ctx, o.Fetch, name); err != nil {
			outcome += "refused;"
		} else if found.Target == nil {
			outcome += "absent;"
		} else {
			outcome += fmt.Sprint(found.Target.Length, ";")
		}
	}
	return outcome
}

type fetcher map[string][]byte

func (f fetcher) DownloadFile(url string, limit int64, _ time.Duration) ([]byte, error) {
	raw, ok := f[path.Base(url)]
	if !ok || int64(len(raw)) > limit {
		return nil, &metadata.ErrDownloadHTTP{StatusCode: 404, URL: url}
	}
	return raw, nil
}

func stockOutcome(files map[string][]byte, dir string) (outcome string) {
	root, err := os.ReadFile(filepath.Join(dir, "root.json"))
	if err != nil {
		root = files["1.root.json"]
	}
	settings := must(config.New("http://127.0.0.1/", root))
	settings.Fetcher, settings.LocalMetadataDir, settings.LocalTargetsDir = fetcher(files), dir, dir
	stock := must(updater.New(settings))
	stock.UnsafeSetRefTime(now)
	if stock.Refresh() != nil {
		return "refused;"
	}
	for _, name := range targetNames {
		if target, err := stock.GetTargetInfo(name); err == nil {
			outcome += fmt.Sprint(target.Length, ";")
		} else if strings.HasSuffix(err.Error(), "target "+name+" not found") {
			outcome += "absent;"
		} else {
			outcome += "refused;"
		}
	}
	return outcome
}

// TestSameAsGoTUF runs both clients through the same histories. After every step
// they must accept and refuse alike, find the same targets and trust the same files.
func TestSameAsGoTUF(t *testing.T) {
	refused, accepted := 0, 0
	for seed := range uint64(*seeds) {
		r, dir := newRepository(seed), t.TempDir()
		client := ours{r.files, map[string][]byte{"root": r.files["1.root.json"]}, trust.State{}}
		for step := range 5 {
			if step == 0 || r.IntN(6) > 0 {
				r.publish()
			}
			got, want := client.outcome(t.Context()), stockOutcome(r.files, dir)
			if got != want {
				t.Fatalf("seed %d, step %d: we say %s and go-tuf says %s", seed, step, got, want)
			}
			for role, seen := range client.state {
				if stock, _ := os.ReadFile(filepath.Join(dir, role+".json")); sha256.Sum256(stock) != seen.Sum {
					t.Fatalf("seed %d, step %d: we trust %s version %d, and go-tuf %s", seed, step, role, seen.Version, stock)
				}
			}
			if got == "refused;" {
				refused++
			} else {
				accepted++
			}
		}
	}
	if min(refused, accepted) < *seeds {
		t.Errorf("%d refusals and %d acceptances are too one-sided", refused, accepted)
	}
}

var seeds = flag.Int("seeds", 80, "histories for TestSameAsGoTUF")
