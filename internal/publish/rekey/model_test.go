package rekey_test

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/consumer/audit"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/internal/keyholder/ceremony"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/repair"
	"github.com/tufshard/tufshard/internal/publish/treetest"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/tuf/role"
)

var (
	histories    = flag.Int("histories", 8, "how many histories the model test draws")
	firstHistory = flag.Int("first-history", 0, "the seed of the first")
)

var modelNames = []string{"app", "lib", "tool"}

// model is a channel, and what an honest operator means it to hold.
type model struct {
	*world
	random *rand.Rand
	warm   reader
	// honest has each package's versions.
	honest map[string][]string
	owners map[string]person
	count  int
	// seen has the content of every version that the tree ever held.
	seen    map[string][]byte
	revoked map[string]bool
	backups []backup
	story   []string
}

type backup struct {
	ledger []byte
	tree   map[string][]byte
	honest map[string][]string
}

func TestAnyHistoryEndsOnTheHonestState(t *testing.T) {
	t.Parallel()
	for seed := *firstHistory; seed < *firstHistory+*histories; seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			m := &model{
				world: newWorld(t), random: rand.New(rand.NewPCG(uint64(seed), 14)), honest: map[string][]string{"app": {"1"}, "lib": {"1"}},
				owners: map[string]person{}, count: 100, seen: map[string][]byte{}, revoked: map[string]bool{},
			}
			defer func() {
				if failure := recover(); failure != nil || t.Failed() {
					t.Errorf("%v, after:\n%s", failure, strings.Join(m.story, "\n"))
				}
			}()
			m.warm = m.newReader()
			steps := []func(){m.release, m.release, m.withdraw, m.claim, m.rotate, m.renew, m.theft, m.recoverLedger, m.putBack}
			for range 14 {
				m.backUp()
				m.Advance(time.Duration(1+m.random.IntN(3)) * time.Minute)
				pick(m, steps)()
				m.wantHonest()
			}
		})
	}
}

func pick[T any](m *model, from []T) T { return from[m.random.IntN(len(from))] }

func (m *model) maybe() bool { return m.random.IntN(2) == 0 }

func (m *model) tell(words ...any) {
	m.story = append(m.story, strings.TrimSpace(fmt.Sprintln(words...)))
}

func (m *model) release() {
	name := pick(m, modelNames)
	m.count++
	version := fmt.Sprint(m.count)
	m.tell("release", name, version)
	if p, owned := m.owners[name]; owned {
		check(m.submit(p.sign(record(name, version))))
	} else {
		check(m.publish(record(name, version)))
	}
	m.honest[name] = append(slices.Clone(m.honest[name]), version)
}

func (m *model) withdraw() {
	name := pick(m, modelNames)
	if len(m.honest[name]) == 0 {
		return
	}
	version := m.honest[name][0]
	m.tell("withdraw", name, version)
	if p, owned := m.owners[name]; owned {
		check(m.submit(p.edit(owner.Edit{Remove: []string{version}})))
	} else {
		must(treetest.TryRetract(m.t, m.Publisher, release.Remove, name+"/"+version))
	}
	m.honest[name] = m.honest[name][1:]
}

// sign is a key command, which always keeps a memory.
func (m *model) sign(request rekey.Request) rekey.Outcome {
	request.Memory = &ceremony.Memory{Warn: func(string) {}}
	outcome := must(m.try(request))
	m.observe()
	return outcome
}

func (m *model) claim() {
	name := pick(m, modelNames)
	if _, owned := m.owners[name]; !owned {
		m.tell("claim", name)
		p, first := m.newOwner(name)
		m.owners[name] = p
		m.sign(claim(first))
	}
}

func (m *model) rotate() {
	request := rotation(m.random.IntN(3) == 0, pick(m, []string{"root", "targets", "registrar", "content", "freshness"}))
	m.tell("rotate", request.Rotate, "revoke", request.Revoke)
	m.changeKeys(request)
}

// changeKeys also does what the command then asks of owners.
func (m *model) changeKeys(request rekey.Request) rekey.Outcome {
	before := m.currentKeys()
	outcome := m.sign(request)
	for _, role := range request.Rotate {
		m.revoked[before[role]] = request.Revoke
	}
	for _, name := range outcome.OwnersMustSign {
		followed := m.owners[name].edit(owner.Edit{Handover: m.handover(name)})
		if slices.Contains(outcome.RevokedAnchors, name) {
			m.sign(claim(followed))
		} else {
			check(m.submit(followed))
		}
	}
	return outcome
}

func (m *model) currentKeys() map[string]string {
	current := map[string]string{}
	for _, info := range must(rekey.ListKeys(m.t.Context(), m.Publisher, m.ring())) {
		if info.State == rekey.KeyCurrent {
			current[info.Role] = info.ID
		}
	}
	return current
}

func (m *model) renew() {
	m.tell("renew")
	must(upkeep.Renew(m.t.Context(), m.Publisher, true))
}

func (m *model) theft() {
	thief, roles := m.stolen(true), []string{"registrar", "content", "freshness"}
	m.tell("theft")
	for range 1 + m.random.IntN(3) {
		name := pick(m, append([]string{"evil"}, modelNames...))
		act := pick(m, []string{"publish", "publish", "renew", "content", "registrar", "claim"})
		m.tell("  the thief:", act, name)
		switch act {
		case "publish":
			_ = thief.publish(record(name, "666")) // refused if it is owned
		case "renew":
			must(upkeep.Renew(m.t.Context(), thief.Publisher, true))
		case "claim":
			if !slices.Contains(thief.status().Owned, name) {
				check(thief.submit(thief.owned(name).sign(record(name, "667"))))
			}
			roles = []string{"registrar", "content", "freshness", "targets"}
		default:
			thief.change(rotation(false, act))
			if act == "registrar" {
				roles = []string{"registrar", "content", "freshness", "targets"}
			}
		}
		m.observe()
		_, _ = m.warm.versions(name)
	}
	var restored *backup
	if m.maybe() {
		restored = m.restoreLedger()
	}
	outcome := m.changeKeys(rotation(true, roles...))
	m.tell("  revoked", roles, "set back", outcome.SetBack, "since", len(outcome.Since))
	for _, name := range modelNames {
		if _, owned := m.owners[name]; restored != nil && !owned && !slices.Equal(m.honest[name], restored.honest[name]) {
			if !slices.Contains(outcome.SetBack, name) {
				m.t.Fatalf("%s goes back from %v to %v, and is not named", name, m.honest[name], restored.honest[name])
			}
			m.honest[name] = restored.honest[name]
		}
	}
}

func (m *model) backUp() {
	check(m.Close())
	m.backups = append(m.backups, backup{must(os.ReadFile(m.Config.Path("ledger.db"))), m.files(), maps.Clone(m.honest)})
	m.Publisher = m.Open(nil)
}

func (m *model) restoreLedger() *backup {
	i := m.random.IntN(len(m.backups))
	m.tell("  the ledger is restored from before step", i+1)
	check(m.Close())
	check(os.WriteFile(m.Config.Path("ledger.db"), m.backups[i].ledger, 0o600))
	m.Publisher = m.Open(nil)
	return &m.backups[i]
}

func (m *model) recoverLedger() {
	m.tell("recover")
	var restored backup
	if m.maybe() {
		restored = *m.restoreLedger()
	} else {
		m.loseLedger()
	}
	check(m.Close())
	before, warned := m.files(), len(m.Warnings())
	recovery := must(repair.Recover(m.t.Context(), m.Dir, repair.RecoverOptions{Confirm: func(repair.Recovery) (bool, error) { return true, nil }}, m.Options()))
	m.Publisher = m.Open(nil)
	for _, difference := range recovery.Differences { // a revocation may have deleted a package that this ledger has
		if name, _ := difference.Repo.PackageName(); before[difference.Repo.Timestamp()] == nil {
			m.honest[name] = restored.honest[name]
		}
	}
	if strings.Contains(strings.Join(m.Warnings()[warned:], ""), "--revoke") {
		m.changeKeys(rotation(true, "registrar", "content", "freshness"))
	}
}

// putBack is all that one can do with access to the store and no key.
func (m *model) putBack() {
	i, now := m.random.IntN(len(m.backups)), m.files()
	under := pick(m, []string{"", "tuf/", "tuf/top/", "tuf/catalog/", "tuf/packages/", "tuf/packages/app/", "noarch/"})
	var changed []string
	for path, data := range m.backups[i].tree {
		if strings.HasPrefix(path, under) && now[path] != nil && !bytes.Equal(data, now[path]) && !strings.Contains(path, "hints") {
			check(os.Remove(m.file(path)))
			check(os.WriteFile(m.file(path), data, 0o644))
			changed = append(changed, path)
		}
	}
	m.tell("put back", len(changed), "files under", under, "from before step", i+1)
	findings := m.audit()
	if len(findings) > 0 != (len(changed) > 0) && !m.onlyRenewed(changed) {
		m.t.Fatalf("audit found %+v after %v went back", findings, changed)
	}
	if len(changed) > 0 && m.maybe() {
		m.recoverLedger()
	} else {
		must(repair.Reindex(m.t.Context(), m.Publisher, repair.ReindexOptions{}))
	}
}

// onlyRenewed reports whether nothing but timestamps went back, which leaves no trace and changes no answer.
func (m *model) onlyRenewed(changed []string) bool {
	return !slices.ContainsFunc(changed, func(path string) bool { return !strings.HasPrefix(path, "tuf/") }) && m.differs(m.newReader()) == ""
}

func (m *model) audit() []finding.Finding {
	return must(audit.Run(m.t.Context(), audit.Options{Channel: m.Public, Root: m.Root, At: m.Now(), Pause: time.Millisecond})).Findings
}

func (m *model) files() map[string][]byte {
	files := map[string][]byte{}
	check(fs.WalkDir(os.DirFS(m.Public), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[path], err = os.ReadFile(m.file(path))
		}
		return err
	}))
	return files
}

func (m *model) observe() {
	for path, data := range m.files() {
		if timestamp, err := role.Decode[role.Timestamp](data); err == nil {
			path = fmt.Sprint(path, " ", timestamp.Version)
		} else if !layout.Immutable(path) {
			continue
		}
		if earlier, known := m.seen[path]; known && !bytes.Equal(earlier, data) {
			m.t.Fatalf("%s has had two contents", path)
		}
		m.seen[path] = data
	}
}

// differs says where a client does not get the honest state.
func (m *model) differs(r reader) string {
	for _, name := range append([]string{"evil"}, modelNames...) {
		want := strings.Join(slices.Sorted(slices.Values(m.honest[name])), " ")
		if got, err := r.versions(name); got != want || err != nil && !errors.Is(err, client.ErrNotFound) {
			return fmt.Sprintf("%s has %q (%v), and should have %q", name, got, err, want)
		}
	}
	return ""
}

func (m *model) wantHonest() {
	m.observe()
	if warm, cold := m.differs(m.warm), m.differs(m.newReader()); warm+cold != "" {
		m.t.Fatalf("warm client: %s\nnew client: %s", warm, cold)
	}
	if status := m.status(); !slices.Equal(status.Owned, slices.Sorted(maps.Keys(m.owners))) || status.Err() != nil {
		m.t.Fatalf("the owned packages are %v: %v", status.Owned, status.Err())
	}
	for role, id := range m.currentKeys() {
		if m.revoked[id] {
			m.t.Fatalf("the revoked %s %s is current again", role, id)
		}
	}
	check(m.Ledger.EachRepo(m.t.Context(), func(row *ledger.Repo) error {
		if in := row.Secrets; m.revoked[in.Registrar] || m.revoked[in.Content] || m.revoked[in.Freshness] {
			m.t.Errorf("%s is signed with a revoked secret", row.Path)
		}
		return nil
	}))
	if findings := m.audit(); len(findings) > 0 {
		m.t.Fatalf("audit found %+v", findings)
	}
}
