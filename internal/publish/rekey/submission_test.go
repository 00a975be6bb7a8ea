package rekey_test

import (
	"archive/zip"
	"bytes"
	"crypto/sha256"
	"encoding/json/v2"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// crafted is a submission that an owner signs with other tools than ours.
type crafted struct {
	repo                subrepo.Repo
	listed              subrepo.RootKeys
	rootKey, targetsKey *keys.Signer
	until               time.Time

	shard    shard.Shard
	encode   func(plain []byte) []byte
	depends  string
	extra    func(*role.Targets)
	files    [][]byte
	archives []ingest.Archive
}

func shardRecord(r publishtest.Record) shard.Record {
	return must(shard.ParseRecord(r.FileName, must(json.Marshal(r))))
}

func (p person) craft(last *owner.Submission) *crafted {
	listed, ring := last.Root().Keys, p.folder().Keys
	return &crafted{
		repo:   subrepo.Repo{Name: last.Targets.Repo, Roots: []subrepo.Role{last.Root().File()}, Targets: last.Targets.File()},
		listed: listed, rootKey: ring.Find(p.w.t.Context(), listed.Root.Keys...)[0], targetsKey: ring.Find(p.w.t.Context(), listed.Targets.Keys...)[0],
		until: p.w.Now().Add(time.Hour), encode: zst.Compress, depends: `["lib"]`, extra: func(*role.Targets) {},
		shard: shard.Shard{Records: []shard.Record{shardRecord(record("app", "1")), shardRecord(record("app", "2", "lib >=1"))}},
	}
}

func (c *crafted) add(r publishtest.Record) {
	c.shard.Records = append(c.shard.Records, shardRecord(r))
}

func (c *crafted) newRoot(signers ...*keys.Signer) {
	check(c.repo.SignRoot(c.listed, c.until, signers...))
}

func (c *crafted) submit(w *world, options release.AddOptions) error {
	const path = "noarch/shards/msgpack.zst"
	data := c.encode(c.shard.Marshal())
	targets := role.NewTargets(role.Header{Repo: c.repo.Name, Version: c.repo.Targets.Version + 1, Expires: c.until})
	targets.Targets[path] = role.NewTarget(path, int64(len(data)), sha256.Sum256(data), []byte(`{"depends":`+c.depends+`}`))
	c.extra(targets)
	signed := owner.Release{Targets: string(must(role.Sign(targets, c.targetsKey))), Files: append(c.files, data)}
	for _, root := range c.repo.Roots {
		signed.Roots = append(signed.Roots, string(root.Data))
	}
	var file bytes.Buffer
	check(owner.WriteSubmission(&file, signed, c.archives))
	submission, err := owner.ReadSubmission(w.tempFile(file.Bytes()))
	if err != nil {
		return err
	}
	defer submission.Close()
	_, err = release.Submit(w.t.Context(), w.Publisher, []*owner.Submission{submission}, options)
	return err
}

func (w *world) tempFile(data []byte) string {
	path := filepath.Join(w.t.TempDir(), "file")
	check(os.WriteFile(path, data, 0o644))
	return path
}

func TestASubmissionIsUntrustedInput(t *testing.T) {
	w := newWorld(t)
	odd := record("lib", "2")
	odd.FileName = "app-9-0.conda"
	w.Add(odd)
	alice, first := w.newOwner("app")
	if _, err := w.try(claim(first)); !strings.Contains(fmt.Sprint(err), "is named after app") {
		t.Errorf("a claim beside a stray of that name: %v", err)
	}
	must(release.Retract(t.Context(), w.Publisher, release.Remove, []string{odd.FileName}, release.RetractOptions{}))
	w.change(claim(first))
	if err := w.publish(odd); !strings.Contains(fmt.Sprint(err), "belongs to the package app") {
		t.Errorf("a stray that is named after an owned package: %v", err)
	}
	must(0, w.Run(t.Context(), txn.Normal, func(tx *txn.Tx) error { // as earlier releases let it be
		tx.Commit.OddFiles[ledger.FileKey{Subdir: odd.Subdir, FileName: odd.FileName}] = "lib"
		tx.Journal("publish", "lib")
		return nil
	}))
	stranger := must(keys.Generate(keys.Ed25519))
	archive := func(name, content string) []ingest.Archive {
		return []ingest.Archive{{Subdir: "noarch", FileName: name, Path: w.tempFile([]byte(content))}}
	}
	list := func(c *crafted, path string, s shard.Shard) {
		data := zst.Compress(s.Marshal())
		c.files, c.extra = [][]byte{data}, func(t *role.Targets) {
			t.Targets[path] = role.NewTarget(path, int64(len(data)), sha256.Sum256(data), nil)
		}
	}
	const forged, bad = fault.Verification, fault.Input
	for _, tc := range []struct {
		kind   fault.Kind
		text   string
		change func(*crafted)
	}{
		{forged, "targets are not signed", func(c *crafted) { c.targetsKey = stranger }},
		{forged, "targets are not signed", func(c *crafted) { c.targetsKey = c.rootKey }},
		{forged, "not signed by the keys of root 2", func(c *crafted) { c.listed.Root = subrepo.Only(stranger.Public()); c.newRoot(stranger) }},
		{forged, "not signed by its own keys", func(c *crafted) { c.listed.Root = subrepo.Only(stranger.Public()); c.newRoot(c.rootKey) }},
		{forged, "does not follow", func(c *crafted) { c.newRoot(c.rootKey); c.newRoot(c.rootKey); c.repo.Roots = c.repo.Roots[2:] }},
		{forged, "is not the package's root", func(c *crafted) {
			c.repo.Roots[0].Version--
			c.newRoot(c.rootKey)
			c.repo.Roots = c.repo.Roots[1:]
		}},
		{forged, "it is signed for", func(c *crafted) {
			c.repo.Name = "other/packages/app"
			c.newRoot(c.rootKey)
			c.repo.Roots = c.repo.Roots[1:]
		}},
		{bad, "and the targets of", func(c *crafted) { c.repo.Name = "other/packages/app" }},
		{bad, "freshness key", func(c *crafted) { c.listed.Freshness = subrepo.Only(stranger.Public()); c.newRoot(c.rootKey) }},
		{bad, "freshness key", func(c *crafted) {
			c.listed.Freshness.Keys = append(c.listed.Freshness.Keys[:1:1], stranger.Public())
			c.newRoot(c.rootKey)
		}},
		{bad, "outdated", func(c *crafted) { c.repo.Targets.Version-- }},
		{bad, "jump", func(c *crafted) { c.repo.Targets.Version += 1 << 40 }},
		{fault.Expired, "expired", func(c *crafted) { c.until = w.Now().Add(-time.Minute) }},
		{fault.Expired, "expired", func(c *crafted) { check(c.repo.SignRoot(c.listed, w.Now().Add(-time.Minute), c.rootKey)) }},
		{bad, "does not write", func(c *crafted) { c.extra = func(t *role.Targets) { t.UnrecognizedFields["note"] = "x" } }},
		{bad, "delegation", func(c *crafted) {
			c.extra = func(t *role.Targets) {
				t.Delegations = &metadata.Delegations{Keys: map[string]*metadata.Key{}, Roles: []metadata.DelegatedRole{}}
			}
		}},
		{bad, "foreign target", func(c *crafted) { list(c, "noarch/repodata_shards.msgpack.zst", c.shard) }},
		{bad, "foreign target", func(c *crafted) { list(c, "../shards/msgpack.zst", c.shard) }},
		{bad, "foreign target", func(c *crafted) { list(c, "linux-64/sources/msgpack.zst", c.shard) }},
		{bad, "not its source", func(c *crafted) { list(c, "noarch/sources/msgpack.zst", shard.Shard{Records: c.shard.Records[:1]}) }},
		{bad, "nothing is deprecated", func(c *crafted) { list(c, "noarch/sources/msgpack.zst", c.shard) }},
		{bad, "missing", func(c *crafted) { list(c, "linux-64/shards/msgpack.zst", shard.Shard{}); c.files = nil }},
		{bad, "not true", func(c *crafted) { c.depends = `[]` }},
		{bad, "not true", func(c *crafted) { c.extra = func(t *role.Targets) { t.Targets["noarch/shards/msgpack.zst"].Length++ } }},
		{bad, "empty", func(c *crafted) { c.shard.Records = nil }},
		{bad, "canonical", func(c *crafted) {
			c.encode = func(plain []byte) []byte { return zst.Compress(append([]byte{0xde, 0, 3}, plain[1:]...)) }
		}},
		{bad, "canonical", func(c *crafted) {
			c.encode = func(plain []byte) []byte { return append(zst.Compress(plain[:9]), zst.Compress(plain[9:])...) }
		}},
		{bad, "is a record of lib", func(c *crafted) { c.add(record("lib", "666")) }},
		{bad, "not a file name of app", func(c *crafted) { r := record("app", "3"); r.FileName = "lib-1-0.conda"; c.add(r) }},
		{bad, "not a file name of app", func(c *crafted) { c.add(record("app", "9")) }},
		{bad, "not a file name of app", func(c *crafted) { c.shard.Removed = []string{"lib-1-0.conda"} }},
		{bad, "--replace", func(c *crafted) { r := record("app", "1"); r.SHA256 = odd.SHA256; c.shard.Records[0] = shardRecord(r) }},
		{forged, "no signed record", func(c *crafted) { c.archives = archive("app-2-0.conda", "evil") }},
		{forged, "no signed record", func(c *crafted) { c.archives = archive("lib-1-0.conda", "lib-1-0.conda") }},
		{bad, "illegal file name", func(c *crafted) { c.archives = archive("../tuf/x.conda", "") }},
	} {
		c := alice.craft(first)
		tc.change(c)
		w.unchangedBy(func() { wantError(t, c.submit(w, release.AddOptions{}), tc.kind, tc.text) })
	}

	sound := alice.craft(first)
	sound.archives = archive("app-2-0.conda", "app-2-0.conda")
	sound.newRoot(sound.rootKey)
	check(sound.submit(w, release.AddOptions{}))
	w.newReader("app").want("app", "1 2")
	if got := string(must(os.ReadFile(w.file("noarch/app-2-0.conda")))); got != "app-2-0.conda" {
		t.Errorf("the archive holds %q", got)
	}
}

func TestFilesThatAreNoSubmission(t *testing.T) {
	w := &world{t: t}
	zipped := func(method uint16, name string, content []byte) []byte {
		var file bytes.Buffer
		out := zip.NewWriter(&file)
		must(must(out.CreateHeader(&zip.FileHeader{Name: name, Method: method})).Write(content))
		check(out.Close())
		return file.Bytes()
	}
	const manifest = "tufshard-submission.json"
	for text, content := range map[string][]byte{
		"not a valid zip":      []byte("{}"),
		"does not begin with":  zipped(zip.Store, "other.json", nil),
		"larger than the file": zipped(zip.Deflate, manifest, make([]byte, 1<<20)),
		"upgrade tufshard":     zipped(zip.Store, manifest, []byte(`{"tufshard_submission":2,"new":1}`)),
		"roots":                zipped(zip.Store, manifest, []byte(`{"tufshard_submission":1}`)),
	} {
		_, err := owner.ReadSubmission(w.tempFile(content))
		wantError(t, err, fault.Input, text)
	}
}
