package publish_test

import (
	"bytes"
	"context"
	"encoding/json/v2"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/consumer/audit"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/queue"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/repair"
	"github.com/tufshard/tufshard/internal/publish/treetest"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
	"github.com/tufshard/tufshard/internal/server/service"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/ledger/sealed"
	"github.com/tufshard/tufshard/internal/state/store/s3test"
	"github.com/tufshard/tufshard/keys"
)

const head = "private/c/ledger"

// team has a channel with its tree and its ledger in buckets, and its secrets in variables.
type team struct {
	*s3test.Server
	t     *testing.T
	first *publishtest.Channel
}

func newServer(t *testing.T) *s3test.Server {
	server := s3test.New()
	t.Cleanup(server.Close)
	for name, value := range map[string]string{"ACCESS_KEY_ID": "a", "SECRET_ACCESS_KEY": "s", "EC2_METADATA_DISABLED": "true"} {
		t.Setenv("AWS_"+name, value)
	}
	return server
}

func inBuckets(server *s3test.Server, ledger string) func(*publish.InitOptions) {
	return func(o *publish.InitOptions) {
		o.Config.Store, o.Config.Ledger, o.Config.S3.Endpoint = "s3://public/c", ledger, server.URL
		o.Config.LedgerLease = &config.Duration{Duration: time.Second}
	}
}

func newTeam(t *testing.T) *team {
	m := &team{Server: newServer(t), t: t}
	m.first = publishtest.New(t, inBuckets(m.Server, "s3://private/c"))
	for _, role := range append(keyring.Roles, keyring.Ledger) {
		t.Setenv("TUFSHARD_"+strings.ToUpper(string(role))+"_SECRET", publishtest.Must(m.first.Secrets.All(t.Context(), role))[0].Hex())
	}
	return m
}

// disk has nothing but the config.
func (m *team) disk() string {
	dir := m.t.TempDir()
	treetest.Succeed(m.t, os.WriteFile(filepath.Join(dir, config.FileName), publishtest.Must(os.ReadFile(m.first.Config.Path(config.FileName))), 0o600))
	return dir
}

func (m *team) open() (*txn.Publisher, error) {
	p, err := txn.Open(m.t.Context(), m.disk(), m.first.Options())
	if err == nil {
		m.t.Cleanup(func() { _ = p.Close() })
	}
	return p, err
}

func (m *team) job() *txn.Publisher { return treetest.Checked(m.open())(m.t) }

func (m *team) publish(ctx context.Context, p *txn.Publisher, name string, size int64) error {
	_, err := release.Publish(ctx, p, publishtest.Read(m.t, treetest.ArchiveOf(m.t, name, "1", size)), release.AddOptions{Replace: true})
	return err
}

func (m *team) add(name string) { treetest.Succeed(m.t, m.publish(m.t.Context(), m.job(), name, 100)) }

// wantHealthy wants exactly these packages, with their archives.
func (m *team) wantHealthy(names ...string) {
	m.t.Helper()
	m.Hook(nil)
	report := treetest.Checked(audit.Run(m.t.Context(), audit.Options{Channel: m.URL + "/public/c", Root: m.first.Root, Archives: true, Pause: time.Millisecond}))(m.t)
	listing := string(m.Objects("")["public/c/linux-64/repodata.json"])
	if len(report.Findings) > 0 || strings.Count(listing, `"name":`) != len(names) ||
		slices.ContainsFunc(names, func(name string) bool { return !strings.Contains(listing, `"name":"`+name+`"`) }) {
		m.t.Errorf("want %v in %s, and no findings: %+v", names, listing, report.Findings)
	}
}

func wantError(t *testing.T, err, kind error, text string) {
	t.Helper()
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v\nwant %q of the kind %q", err, text, kind)
	}
}

// stopAt calls stop in place of the first write to a path with this ending, and fails that write if stop says so.
func (m *team) stopAt(ending string, stop func() (fails bool)) {
	var first sync.Mutex
	m.Hook(func(w http.ResponseWriter, r *http.Request) bool {
		return r.Method == http.MethodPut && strings.HasSuffix(r.URL.Path, ending) && first.TryLock() && stop() && s3test.Fail(w, http.StatusBadRequest, "IncompleteBody")
	})
}

func TestJobsWithEmptyDisksTakeTurns(t *testing.T) {
	m := newTeam(t)
	names := []string{"a", "b", "c", "d"}
	var jobs sync.WaitGroup
	for _, name := range names {
		p := m.job()
		jobs.Go(func() {
			if err := m.publish(t.Context(), p, name, 100); err != nil {
				t.Error(err)
			}
		})
	}
	jobs.Wait()
	m.wantHealthy(names...)
	for key, data := range m.Objects("private/") {
		if bytes.Contains(data, []byte("SQLite")) || bytes.Contains(data, []byte("noarch")) {
			t.Errorf("%s is not encrypted", key)
		}
	}
}

func TestTheNextJobFinishesForOneThatDied(t *testing.T) {
	m := newTeam(t)
	m.add("app")
	for i, at := range []string{"linux-64/app-1-0.conda", ".targets.json", "app/timestamp.json", "repodata.json"} {
		ctx, kill := context.WithCancel(t.Context())
		m.stopAt(at, func() bool { kill(); return true })
		if err := m.publish(ctx, m.job(), "app", int64(200+i)); err == nil {
			t.Fatalf("it did not die at %s", at)
		}
		treetest.Checked(upkeep.Renew(t.Context(), m.job(), false))(t)
		if m.wantHealthy("app"); len(m.Objects("public/c/linux-64/replaced/")) != i+2 {
			t.Errorf("after dying at %s, the archives for undo are %v", at, slices.Collect(maps.Keys(m.Objects("public/c/linux-64/replaced/"))))
		}
	}
}

func TestAJobThatWasPausedTakesNothingBack(t *testing.T) {
	m := newTeam(t)
	var names []string
	for i, at := range []string{"private/c/ledger", "top/timestamp.json", "catalog/timestamp.json", "repodata.json"} {
		paused, other := fmt.Sprint("paused", i), fmt.Sprint("other", i)
		m.stopAt(at, func() bool {
			m.Put("private/c/ledger.lock", []byte{}) // as when its turn has expired
			m.add(other)
			return false
		})
		m.add(paused)
		names = append(names, paused, other)
		m.wantHealthy(names...)
	}
}

func TestATurnExpiresOnlyOnceItsJobIsGone(t *testing.T) {
	m := newTeam(t)
	bucket := publishtest.Must(m.first.Config.OpenLedgerBucket(t.Context()))
	const length = 400 * time.Millisecond
	holder, waiter := &sealed.Lease{Bucket: bucket, Length: length / 4}, &sealed.Lease{Bucket: bucket, Length: length}
	m.Put("private/c/ledger.lock", []byte("of a job that died"))
	treetest.Succeed(t, holder.Take(t.Context()))
	defer holder.Release(t.Context())
	ctx, cancel := context.WithTimeout(t.Context(), 2*length)
	defer cancel()
	if err := waiter.Take(ctx); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("a live job lost its turn: %v", err)
	}
}

func TestALedgerThatIsNotTheChannelsIsRefused(t *testing.T) {
	m := newTeam(t)
	old := m.Objects("private/")
	m.add("app")
	p := m.job()
	treetest.Succeed(t, p.Ledger.Reseal(t.Context(), publishtest.Must(p.Secrets.All(t.Context(), keyring.Ledger))[0]))
	honest := m.Objects("private/")
	for key, data := range honest {
		if len(data) == 0 {
			continue
		}
		for _, other := range [][]byte{append(slices.Clone(data[:len(data)-1]), ^data[len(data)-1]), data[:30], {}} {
			m.Put(key, other)
			_, err := m.open()
			wantError(t, err, fault.Verification, "cannot be used")
		}
		m.Put(key, data)
	}
	another := m.first.Config
	another.ChannelID = strings.Repeat("0", 32)
	_, err := p.OpenLedger(t.Context(), another, false)
	wantError(t, err, fault.Verification, "another channel's")

	for key, data := range old {
		m.Put(key, data)
	}
	wantError(t, m.publish(t.Context(), m.job(), "lib", 100), fault.Verification, "ahead of the ledger")
	_, err = upkeep.Renew(t.Context(), m.job(), false) // which has nothing to do
	wantError(t, err, fault.Verification, "ahead of the ledger")
}

func TestTheLedgersSecretIsRotatedOrReplaced(t *testing.T) {
	m := newTeam(t)
	m.add("app")
	rotate := func(role string, ids ...string) error {
		_, err := rekey.Change(t.Context(), m.job(), rekey.Request{Rotate: []string{role}, NewSecrets: ids}, &keyring.Offline{Dir: filepath.Join(m.disk(), "none")})
		return err
	}
	for _, role := range []string{"ledger", "content", "root"} {
		wantError(t, rotate(role), fault.Input, "would vanish")
	}
	old, next := os.Getenv("TUFSHARD_LEDGER_SECRET"), publishtest.Must(keys.NewSecret())
	t.Setenv("TUFSHARD_LEDGER_SECRET", old+" "+next.Hex())
	treetest.Succeed(t, rotate("ledger", next.ID()))
	content := os.Getenv("TUFSHARD_CONTENT_SECRET")
	for _, used := range []string{old, next.Hex(), content} {
		t.Setenv("TUFSHARD_LEDGER_SECRET", next.Hex()+" "+used)
		t.Setenv("TUFSHARD_CONTENT_SECRET", content+" "+used)
		for _, role := range []string{"ledger", "content"} {
			wantError(t, rotate(role, publishtest.Must(keys.ParseSecret(used)).ID()), fault.Input, "is or was in use")
		}
	}
	wantError(t, rotate("ledger", old), fault.Input, "never the secret")
	t.Setenv("TUFSHARD_LEDGER_SECRET", next.Hex())
	m.add("lib")

	t.Setenv("TUFSHARD_LEDGER_SECRET", old) // the new one is lost
	_, err := m.open()
	wantError(t, err, fault.Verification, "tufshard recover")
	for _, agrees := range []bool{false, true} {
		before := m.Objects(head)[head]
		options := repair.RecoverOptions{RootFile: m.first.Config.RootFile(), Confirm: func(repair.Recovery) (bool, error) { return agrees, nil }}
		if treetest.Checked(repair.Recover(t.Context(), m.disk(), options, m.first.Options()))(t); bytes.Equal(before, m.Objects(head)[head]) == agrees {
			t.Errorf("having agreed: %v, the ledger is replaced: %v", agrees, !agrees)
		}
	}
	m.add("new")
	m.wantHealthy("app", "lib", "new")
}

func TestInitLeavesNothingWhenItRefuses(t *testing.T) {
	server := newServer(t)
	for place, text := range map[string]string{"s3://public/c": "under the published", "S3://public/c//ledger": "under the published", "s3://careless/c": "conditional writes"} {
		server.Hook(func(_ http.ResponseWriter, r *http.Request) bool {
			if strings.HasPrefix(r.URL.Path, "/careless") {
				r.Header.Del("If-Match")
			}
			return false
		})
		options := publish.InitOptions{Config: config.Default(filepath.Join(t.TempDir(), "repo")), Bins: 4}
		inBuckets(server, place)(&options)
		_, err := publish.Init(t.Context(), options, txn.Options{})
		wantError(t, err, fault.Input, text)
		if _, err := os.Stat(options.Config.Dir); err == nil || len(server.Objects("")) > 0 {
			t.Errorf("%s left %v", place, slices.Collect(maps.Keys(server.Objects(""))))
		}
	}
}

func TestAChangedStoreIsTried(t *testing.T) {
	m := newTeam(t)
	m.Hook(func(_ http.ResponseWriter, r *http.Request) bool { r.Header.Del("If-None-Match"); return false })
	p := m.job()
	p.Config.Store += "/"
	wantError(t, m.publish(t.Context(), p, "app", 100), fault.Input, "conditional writes")
}

func TestARefusedArchiveFailsAlone(t *testing.T) {
	m := newTeam(t)
	m.add("app")
	refuse := func(ending string) {
		m.Hook(func(w http.ResponseWriter, r *http.Request) bool {
			return r.Method == http.MethodPut && strings.HasSuffix(r.URL.Path, ending) && s3test.Fail(w, http.StatusBadRequest, "EntityTooLarge")
		})
	}
	refuse("big-1-0.conda")
	wantError(t, m.publish(t.Context(), m.job(), "big", 100), fault.Input, "refuses this file")
	m.add("lib")
	m.wantHealthy("app", "lib")

	refuse("app-1-0.conda") // only after the commit
	treetest.Succeed(t, m.publish(t.Context(), m.job(), "app", 200))
	if treetest.Checked(upkeep.Renew(t.Context(), m.job(), true))(t); !strings.Contains(fmt.Sprint(m.first.Warnings()), "published without it") {
		t.Errorf("the warnings are %q", m.first.Warnings())
	}
}

func TestALargeArchiveHoldsUpNobody(t *testing.T) {
	m := newTeam(t)
	m.stopAt("big-1-0.conda", func() bool {
		if len(m.Objects("")["private/c/ledger.lock"]) > 0 {
			t.Error("it is sent during the job's turn")
		}
		return false
	})
	treetest.Succeed(t, m.publish(t.Context(), m.job(), "big", 9<<20))
	m.wantHealthy("big")
}

func TestAReleaseReadsOnlyWhatChanged(t *testing.T) {
	m := newTeam(t)
	var records []publishtest.Record
	for i := range 20 {
		records = append(records, publishtest.NewRecord("linux-64", fmt.Sprint("p", i), "1"))
	}
	m.first.Add(records...)
	const listing = "public/c/linux-64/repodata.json"
	for version, forged := range []bool{false, true} {
		if forged {
			m.Put(listing+".zst", zst.Compress(bytes.ReplaceAll(m.Objects(listing)[listing], []byte(`"build_number":0`), []byte(`"build_number":666`))))
		}
		m.TakeRequests()
		treetest.Checked(treetest.TryPublish(t, m.job(), release.AddOptions{}, publishtest.NewRecord("linux-64", "p0", fmt.Sprint(version+2))))(t)
		shards := len(slices.DeleteFunc(m.TakeRequests(), func(r s3test.Request) bool { return r.Method != http.MethodGet || !strings.Contains(r.Key, "/shards/") }))
		if got := m.Objects(listing)[listing]; shards > 3 != forged || bytes.Contains(got, []byte(":666")) || bytes.Count(got, []byte(`"name":`)) != 21+version {
			t.Errorf("forged %v: read %d shards, and wrote %s", forged, shards, got)
		}
	}
}

func TestALedgerMovesToABucketAndBack(t *testing.T) {
	server := newServer(t)
	c := publishtest.New(t, inBuckets(server, "ledger.db"))
	c.Add(treetest.Chain...)
	c.Post("hello")
	treetest.Succeed(t, c.Spool.Receive(t.Context(), "upload", strings.NewReader("waiting")))
	for i, place := range []string{"s3://private/c", "s3://private/d", "ledger.db", "s3://private/c"} {
		before := c.Config
		treetest.Checked(publish.MoveLedger(t.Context(), c.Publisher, place))(t)
		treetest.Succeed(t, c.Close())
		c.Publisher = c.Open(nil)
		old, err := c.OpenLedger(t.Context(), before, false)
		if err == nil {
			_, err = old.Channel(t.Context())
			treetest.Succeed(t, old.Close())
		}
		wantError(t, err, sealed.ErrMoved, "")
		_, err = publish.MoveLedger(t.Context(), c.Publisher, place+"/")
		wantError(t, err, fault.Input, "")
		c.Add(treetest.Record(treetest.Linux, "app", fmt.Sprint(i+2)))
		journal := publishtest.Must(c.Ledger.Journal(t.Context(), 100))
		if has, err := c.Spool.Has(t.Context(), "upload"); !has || int(journal[0].ID) != i+4 || len(journal) != i+4 {
			t.Errorf("at %s, the spool has the upload: %v (%v); the journal is %+v", place, has, err, journal)
		}
		if all, err := upkeep.Notices(t.Context(), c.Publisher); len(all) != 1 {
			t.Errorf("at %s, the notices are %v: %v", place, all, err)
		}
	}
}

func TestAServerLearnsOfARevokedToken(t *testing.T) {
	m := newTeam(t)
	treetest.Succeed(t, m.job().Ledger.AddToken(t.Context(), ledger.Token{ID: "A", Name: "ci", Hash: []byte{1}}, "me"))
	server := m.job()
	treetest.Succeed(t, m.job().Ledger.RevokeToken(t.Context(), "ci", "me", time.Now()))
	if _, err := server.Ledger.LiveToken(t.Context(), "A"); !errors.Is(err, ledger.ErrNoToken) {
		t.Errorf("got %v", err)
	}
	_, err := service.Open(t.Context(), m.disk(), service.Options{})
	wantError(t, err, fault.Input, "ledger move")
}

func TestALargeUploadIsSentAheadUnlessItIsStaged(t *testing.T) {
	m := newTeam(t)
	archive := publishtest.Must(os.ReadFile(treetest.ArchiveOf(t, "big", "1", 9<<20)))
	for _, state := range []ledger.State{ledger.Staged, ledger.Queued} {
		p, spooled := m.job(), string(state)
		treetest.Succeed(t, p.Spool.Receive(t.Context(), spooled, bytes.NewReader(archive)))
		change := publishtest.Must(p.Ledger.Enqueue(t.Context(), ledger.Change{
			State: state, Kind: queue.KindArchive, Name: "big", Spooled: []string{spooled}, Request: publishtest.Must(json.Marshal(queue.Upload{File: "big-1-0.conda"})),
		}))
		refused, err := queue.Parse(t.Context(), m.job(), change.ID)
		if sent := len(m.Objects("public/c/linux-64/big")) > 0; refused != nil || err != nil || sent != (state == ledger.Queued) {
			t.Errorf("%s: refused %v, sent ahead %v: %v", state, refused, sent, err)
		}
	}
}

func TestACommitWhoseAnswerIsLostIsNotMadeAgain(t *testing.T) {
	m := newTeam(t)
	m.add("app")
	var first sync.Mutex
	m.Hook(func(w http.ResponseWriter, r *http.Request) bool {
		if r.Method != http.MethodPut || r.URL.Path != "/"+head || !first.TryLock() {
			return false
		}
		m.Put(head, publishtest.Must(io.ReadAll(r.Body)))
		m.Put(head+".lock", []byte{})
		m.add("other")
		return s3test.Fail(w, http.StatusInternalServerError, "InternalError")
	})
	treetest.Checked(treetest.TryRetract(t, m.job(), release.Remove, "app"))(t)
	m.wantHealthy("other")
}

func TestAnInterruptedMoveIsRunAgain(t *testing.T) {
	m := newTeam(t)
	m.stopAt(head, func() bool { return true })
	_, err := publish.MoveLedger(t.Context(), m.job(), "s3://private/d")
	if !strings.Contains(fmt.Sprint(err), "run again") {
		t.Fatalf("got %v", err)
	}
	treetest.Checked(publish.MoveLedger(t.Context(), m.job(), "s3://private/d"))(t)
}
