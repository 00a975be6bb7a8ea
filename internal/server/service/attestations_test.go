package service

import (
	"crypto/sha256"
	"fmt"
	"io"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/archive/archivetest"
	"github.com/tufshard/tufshard/internal/conda/attestation"
	"github.com/tufshard/tufshard/internal/consumer/audit"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/queue"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/repair"
	"github.com/tufshard/tufshard/internal/publish/treetest"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/state/store/s3test"
	"github.com/tufshard/tufshard/internal/state/store/storetest"
)

const attestedFile, attestedPath = "a-1-0.conda", "noarch/a-1-0.conda"

// attest uploads a-1-0.conda with a signer's attestation, and returns that.
func (f *fixture) attest(query, content, signer string) string {
	f.t.Helper()
	bundle := archivetest.Attestation(attestedFile, []byte(content), signer)
	if got := f.postForm("/api/v1/upload/main"+query, attestedFile, "file", content, "attestation", bundle); got.status > http.StatusCreated {
		f.t.Fatal(got.body)
	}
	return bundle
}

func listOf(bundles ...string) string { return "[" + strings.Join(bundles, ",") + "]" }

func pathOf(list string) string {
	return layout.Attestations(attestedPath, sha256.Sum256([]byte(list)))
}

// holdsAttestations checks that a tree has just these files of attestations. The first is the newest, or "" if there is none.
func holdsAttestations(t *testing.T, tree store.Store, lists ...string) {
	t.Helper()
	got, want := map[string]string{}, map[string]string{attestedPath + ".sigs": lists[0]}
	for _, list := range lists {
		want[pathOf(list)] = list
	}
	maps.DeleteFunc(want, func(_, list string) bool { return list == "" })
	treetest.Succeed(t, tree.List(t.Context(), "noarch", func(e store.Entry) error {
		if strings.Contains(e.Path, ".sigs") {
			file := must(tree.Open(t.Context(), e.Path))
			defer file.Close()
			got[e.Path] = string(must(io.ReadAll(file)))
		}
		return nil
	}))
	if !maps.Equal(got, want) {
		t.Errorf("the tree has %q, want %q", slices.Sorted(maps.Keys(got)), slices.Sorted(maps.Keys(want)))
	}
}

// isAttested is holdsAttestations for the channel, whose signed record must name the newest.
func (f *fixture) isAttested(lists ...string) {
	f.t.Helper()
	holdsAttestations(f.t, f.Store, lists...)
	reader := must(client.New(client.Options{}, client.Channel{URL: f.url, Root: f.Root}))
	defer reader.Close()
	var text string
	for _, found := range must(reader.Fetch(f.t.Context(), client.Request{Specs: []string{"a"}, Subdir: "noarch"})).Packages[0].Shards {
		for _, record := range must(found.Decode()).Records {
			text += string(must(record.MarshalJSON()))
		}
	}
	if named := strings.Contains(text, attestation.Field); named != (lists[0] != "") || named && !strings.Contains(text, digest.Hex([]byte(lists[0]))) {
		f.t.Errorf("the records are %s", text)
	}
}

func TestAttestationsFollowTheirRecord(t *testing.T) { attestationsFollowTheirRecord(started(t)) }

func TestAttestationsFollowTheirRecordInABucket(t *testing.T) {
	bucket := s3test.New()
	t.Cleanup(bucket.Close)
	for name, value := range map[string]string{"ACCESS_KEY_ID": "a", "SECRET_ACCESS_KEY": "s", "EC2_METADATA_DISABLED": "true"} {
		t.Setenv("AWS_"+name, value)
	}
	attestationsFollowTheirRecord(newFixture(t, func(c *config.Config) { c.Store, c.S3.Endpoint = "s3://public/c", bucket.URL }).start(Options{}))
}

func attestationsFollowTheirRecord(f *fixture) {
	t, ctx := f.t, f.t.Context()
	gc := func() { must(upkeep.GC(ctx, f.Publisher, 0, false)) }
	undo := func() { must(release.Undo(ctx, f.Publisher, release.UndoOptions{})) }
	content, other := rebuilt(t, "a", "1", "one"), rebuilt(t, "a", "1", "other", `"attestations_sha256":"`+strings.Repeat("1", 64)+`"`)
	f.gets(f.put("/main/noarch/a-2-0.conda", rebuilt(t, "a", "2", "")), 201, "")

	first := f.attest("", content, "ci")
	one := listOf(first)
	f.attest("", content, "ci")
	f.gets(f.put("/main/"+attestedPath+"?force=true", content), 200, "")
	f.isAttested(one)
	two := listOf(first, f.attest("", content, "reviewer"))
	gc()
	f.isAttested(two, one)

	f.publish(retract(release.Remove, "a", "1"))
	f.isAttested("", two, one)
	undo()
	gc()
	f.isAttested(two, one)

	f.gets(f.put("/main/"+attestedPath+"?force=true", other), 201, "")
	f.isAttested("", two, one)
	undo()
	f.isAttested(two, one)

	three := listOf(f.attest("?force=true", other, "ci"))
	gc()
	f.isAttested(three)
	f.audit(true)
	f.publish(retract(release.Remove, "a", "1"))
	gc()
	f.isAttested("")
}

func TestAttestationsOutlastAStageAHotfixAndALostLedger(t *testing.T) {
	f := started(t)
	content := rebuilt(t, "a", "1", "")
	var bundles []string
	for _, signer := range []string{"ci", "reviewer"} {
		bundles = append(bundles, archivetest.Attestation(attestedFile, []byte(content), signer))
		f.expect(f.postForm("/api/v1/archives/"+attestedFile+"?stage=s", "x", "attestation", bundles[len(bundles)-1], "archive", content).change(), api.Staged, "")
	}
	holdsAttestations(t, f.Store, "")
	f.expect(f.call("POST /api/v1/stages/s/commit", f.secret, nil).change(), api.Published, "")
	f.isAttested(listOf(bundles...), listOf(bundles[0]))

	hotfix := publishtest.NewRecord("noarch", "a", "1", "b")
	hotfix.SHA256, hotfix.Size = digest.Hex([]byte(content)), len(content)
	if report := must(treetest.TryPublish(t, f.Publisher, release.AddOptions{Replace: true}, hotfix)); report.Replaced != 1 {
		t.Errorf("the hotfix did %+v", report)
	}

	f.stop()
	treetest.Succeed(t, f.Close())
	for _, file := range must(filepath.Glob(filepath.Join(f.Dir, "ledger.db*"))) {
		treetest.Succeed(t, os.Remove(file))
	}
	f.recover()
	must(upkeep.GC(t.Context(), f.Open(nil), 0, false))
	holdsAttestations(t, f.Store, listOf(bundles...), listOf(bundles[0]))
}

func (f *fixture) recover() {
	must(repair.Recover(f.t.Context(), f.Dir, repair.RecoverOptions{Confirm: func(repair.Recovery) (bool, error) { return true, nil }}, f.Options()))
}

func TestRecoverWritesTheAttestationsThatAreOwed(t *testing.T) {
	t.Parallel()
	f := newFixture(t).start(Options{NoIndexer: true})
	content := rebuilt(t, "a", "1", "")
	bundle := archivetest.Attestation(attestedFile, []byte(content), "ci")
	must(queue.Parse(t.Context(), f.Publisher, f.postForm("/api/v1/archives/"+attestedFile, "x", "attestation", bundle, "archive", content).change().ID))
	_, _ = queue.Sign(t.Context(), f.Open(storetest.FailAt(f.Store, 1)))
	holdsAttestations(t, f.Store, "")
	f.recover()
	f.isAttested(listOf(bundle))
}

func TestAlteredAttestationsAreNeverSigned(t *testing.T) {
	f := started(t)
	content := rebuilt(t, "a", "1", "")
	one := listOf(f.attest("", content, "ci"))
	forge := func() {
		treetest.Succeed(t, os.WriteFile(treetest.File(f.Channel, pathOf(one)), []byte(listOf(archivetest.Attestation(attestedFile, []byte(content), "forger"))), 0o644))
	}
	forge()
	f.attest("", content, "ci")
	f.isAttested(one)
	forge()
	f.gets(f.postForm("/api/v1/upload/main", attestedFile, "attestation", archivetest.Attestation(attestedFile, []byte(content), "reviewer"), "file", content), 422, "are lost")
	anew := listOf(f.attest("?force=true", content, "reviewer"))
	must(upkeep.GC(t.Context(), f.Publisher, 0, false))
	f.isAttested(anew)
}

func TestAuditHoldsAttestationsToTheRecord(t *testing.T) {
	f := started(t)
	hashed := pathOf(listOf(f.attest("", rebuilt(t, "a", "1", ""), "ci")))
	for path, cache := range map[string]string{hashed: "immutable", attestedPath + ".sigs": "no-cache"} {
		if got := f.call("GET /"+path, "", nil).header; got.Get("Content-Type") != "application/json" || !strings.Contains(got.Get("Cache-Control"), cache) {
			t.Errorf("%s has %v", path, got)
		}
	}
	finds := func(want string) {
		t.Helper()
		var got string
		for _, found := range must(audit.Run(t.Context(), audit.Options{Channel: f.Public, Root: f.Root, Archives: true, Pause: time.Millisecond})).Findings {
			if layout.IsAttestations(found.File) {
				got += fmt.Sprint(found.Severity, " ", found.Kind)
			}
		}
		if got != want {
			t.Errorf("the audit finds %q, want %q", got, want)
		}
	}
	finds("")
	treetest.Succeed(t, os.WriteFile(treetest.File(f.Channel, attestedPath+".sigs"), []byte("[]"), 0o644))
	finds("hint altered")
	treetest.Succeed(t, os.WriteFile(treetest.File(f.Channel, hashed), []byte("[]"), 0o644))
	finds("damage altered")
	treetest.Succeed(t, os.Remove(treetest.File(f.Channel, hashed)))
	finds("hint missing")
}
