package client_test

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/subrepo/shard"
	"github.com/tufshard/tufshard/toplevel"
)

const (
	linux = "linux-64"
	day   = 24 * time.Hour
)

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func newKey() *keys.Signer { return must(keys.Generate(keys.Ed25519)) }

// repo is a repo with all its keys, so that a test can sign anything.
type repo struct {
	subrepo.Repo
	path                layout.Repo
	rootKey, freshKey   *keys.Signer
	targetsKeys         []*keys.Signer // all must sign
	shards              map[string]subrepo.Target
	records             map[string][]shard.Record
	anchorIndex, builds int
}

func (r *repo) listed() subrepo.RootKeys {
	return subrepo.RootKeys{
		Root: subrepo.Only(r.rootKey.Public()), Freshness: subrepo.Only(r.freshKey.Public()),
		Targets: subrepo.Quorum{Keys: []keys.PublicKey{r.targetsKeys[0].Public(), r.targetsKeys[1].Public()}, Threshold: 2},
	}
}

func (r *repo) anchor() []byte { return r.Roots[r.anchorIndex].Data }

// world is a channel on a loopback server, with a clock and a cache for its clients.
type world struct {
	*server
	t     *testing.T
	id    string
	now   time.Time
	cache string
	// loose leaves out bundles and the compressed copies of bins.
	loose bool

	top        *repo
	packages   map[string]*repo
	binKey     *keys.Signer
	delegation toplevel.Delegation
	bins       map[string]subrepo.Role
}

// newWorld has app → lib → base in linux-64, app → data in noarch, and other.
func newWorld(t *testing.T, loose bool) *world {
	w := emptyWorld(t, loose)
	w.release("base", linux)
	w.release("lib", linux, "base >=1", "__glibc", "ghost")
	w.release("data", layout.Noarch)
	w.release("app", linux, "lib", "data")
	w.release("other", linux)
	return w
}

func emptyWorld(t *testing.T, loose bool) *world {
	id := make([]byte, 16)
	must(rand.Read(id))
	w := &world{
		server: newServer(t), t: t, id: hex.EncodeToString(id), now: time.Now(), cache: t.TempDir(), loose: loose,
		packages: map[string]*repo{}, binKey: newKey(), bins: map[string]subrepo.Role{},
	}
	w.top = w.newRepo(layout.Top)
	w.delegation = toplevel.Delegation{
		Bins: toplevel.Bins{Prefix: "bin", Count: 16}, Registrar: subrepo.Only(w.binKey.Public()), Owned: map[string]subrepo.Target{},
	}
	check(w.topRepo().SignTargets(w.delegation, w.in(365), w.top.targetsKeys...))
	for _, bin := range w.delegation.Bins.Names() {
		w.signBin(bin, nil)
	}
	w.describe(role.Description{Format: 1, ID: w.id, Subdirs: []string{linux, layout.Noarch}})
	return w
}

func (w *world) in(days int) time.Time   { return w.now.Add(time.Duration(days) * day) }
func (w *world) topRepo() *toplevel.Repo { return (*toplevel.Repo)(&w.top.Repo) }
func (w *world) root() []byte            { return w.top.Roots[0].Data }

func (w *world) newRepo(path layout.Repo) *repo {
	r := &repo{
		Repo: subrepo.Repo{Name: path.Name(w.id)}, path: path, rootKey: newKey(), freshKey: newKey(),
		targetsKeys: []*keys.Signer{newKey(), newKey()}, shards: map[string]subrepo.Target{}, records: map[string][]shard.Record{},
	}
	check(r.SignRoot(r.listed(), w.in(365), r.rootKey))
	return r
}

func (w *world) describe(d role.Description) {
	file := must(role.EncodeCustom(d))
	target := subrepo.NewTarget(file)
	target.Custom = file
	w.list(layout.DescriptionTarget, target)
}

// list puts a target in its bin and publishes the top level.
func (w *world) list(path string, target subrepo.Target) {
	w.signBin(w.delegation.Bins.For(path), map[string]subrepo.Target{path: target})
	w.seal(w.top)
}

func (w *world) signBin(bin string, changed map[string]subrepo.Target) {
	w.putBin(bin, must(w.topRepo().SignBin(bin, w.bins[bin], changed, w.in(90), w.binKey)))
}

func (w *world) putBin(bin string, role subrepo.Role) {
	w.bins[bin] = role
	w.put(layout.Top.Role(bin, role.Version), role.Data)
	if !w.loose {
		w.put(layout.Compressed(layout.Top.Role(bin, role.Version)), zst.Compress(role.Data))
	}
}

func (w *world) binOf(name string) string {
	return w.delegation.Bins.For(layout.Package(name).AnchorTarget())
}

// binFile is the file from which a client reads a name's bin.
func (w *world) binFile(name string) string {
	file := layout.Top.Role(w.binOf(name), w.bins[w.binOf(name)].Version)
	if w.loose {
		return file
	}
	return layout.Compressed(file)
}

// entry is the first file that a client reads of a repo.
func (w *world) entry(r *repo) string {
	if w.loose {
		return r.path.Timestamp()
	}
	return r.path.Bundle()
}

func (w *world) shardFile(name, subdir string) string {
	return layout.Shard(subdir, w.packages[name].shards[layout.ShardTarget(subdir)].SHA256)
}

// seal signs the next snapshot and timestamp, and publishes the repo.
func (w *world) seal(r *repo) {
	if r == w.top {
		versions := map[string]int64{}
		for bin, role := range w.bins {
			versions[bin] = role.Version
		}
		check(w.topRepo().SignSnapshot(versions, w.in(90), r.freshKey))
	} else {
		check(r.SignSnapshot(w.in(90), r.freshKey))
	}
	check(r.SignTimestamp(w.in(7), r.freshKey))
	w.write(r.path, r.Repo, r.anchorIndex)
}

func (w *world) write(path layout.Repo, r subrepo.Repo, anchorIndex int) {
	files := map[string][]byte{
		path.Role("targets", r.Targets.Version): r.Targets.Data, path.Role("snapshot", r.Snapshot.Version): r.Snapshot.Data,
		path.Timestamp(): r.Timestamp.Data,
	}
	for _, root := range r.Roots {
		files[path.Role("root", root.Version)] = root.Data
	}
	if r.Roots = r.Roots[anchorIndex:]; !w.loose && path == layout.Top {
		files[path.Bundle()] = (*toplevel.Repo)(&r).Bundle()
	} else if !w.loose {
		files[path.Bundle()] = r.Bundle()
	}
	w.putAll(files)
}

// advance publishes the next version of every role but the root.
func (w *world) advance(r *repo) {
	if r == w.top {
		check(w.topRepo().SignTargets(w.delegation, w.in(365), r.targetsKeys...))
	} else {
		check(r.SignTargets(r.shards, w.in(90), r.targetsKeys...))
	}
	w.seal(r)
}

// rotate publishes a root with the repo's present keys.
func (w *world) rotate(r *repo) {
	check(r.SignRoot(r.listed(), w.in(365), r.rootKey))
	w.advance(r)
}

func archiveOf(file string) []byte { return []byte(strings.Repeat(file, 100)) }

func newRecord(name, version string, build int, depends ...string) shard.Record {
	file := fmt.Sprintf("%s-%s-%d.conda", name, version, build)
	quoted := strings.ReplaceAll(fmt.Sprintf("%q", depends), `" "`, `","`)
	return must(shard.ParseRecord(file, fmt.Appendf(nil,
		`{"name":%q,"version":%q,"build":"%d","build_number":%[3]d,"depends":%s,"size":%d,"sha256":"%x"}`,
		name, version, build, quoted, len(archiveOf(file)), sha256.Sum256(archiveOf(file)))))
}

// release adds one build of a package.
func (w *world) release(name, subdir string, depends ...string) {
	builds := 0
	if r := w.packages[name]; r != nil {
		builds = r.builds
	}
	w.add(name, subdir, newRecord(name, "1.0", builds, depends...))
	w.packages[name].builds++
}

func (w *world) add(name, subdir string, records ...shard.Record) {
	r, known := w.packages[name]
	if !known {
		r = w.newRepo(layout.Package(name))
		w.packages[name] = r
	}
	for _, record := range records {
		w.put(layout.Archive(subdir, record.FileName()), archiveOf(record.FileName()))
	}
	r.records[subdir] = append(slices.Clip(r.records[subdir]), records...)
	s := shard.Shard{Records: r.records[subdir]}
	w.signShard(r, subdir, zst.Compress(s.Marshal()), s.DependencyNames())
	if !known {
		w.register(r)
	}
}

func (w *world) signShard(r *repo, subdir string, file []byte, depends []string) {
	target := subrepo.NewTarget(file)
	target.Custom = must(role.EncodeCustom(role.ShardCustom{Depends: depends}))
	r.shards = maps.Clone(r.shards)
	r.shards[layout.ShardTarget(subdir)] = target
	w.put(layout.Shard(subdir, target.SHA256), file)
	w.advance(r)
}

func (w *world) register(r *repo) {
	w.put(r.path.Anchor(sha256.Sum256(r.anchor())), r.anchor())
	w.list(r.path.AnchorTarget(), subrepo.NewTarget(r.anchor()))
}

// reanchor gives a package new keys that its old root does not vouch for.
func (w *world) reanchor(r *repo) {
	r.rootKey, r.freshKey, r.targetsKeys = newKey(), newKey(), []*keys.Signer{newKey(), newKey()}
	r.anchorIndex = len(r.Roots)
	w.rotate(r)
	w.register(r)
}

func (w *world) claim(name string) {
	r := w.packages[name]
	w.delegation.Owned[r.path.AnchorTarget()] = subrepo.NewTarget(r.anchor())
	w.advance(w.top)
}

func (w *world) hint(name string, closure ...string) {
	w.put(layout.Package(name).Hints(), bundle.EncodeHints(map[string][]string{linux: closure}))
}

// resign returns a role, changed and signed by whoever the test likes.
func resign[T metadata.Roles](original subrepo.Role, change func(*T), signers ...*keys.Signer) subrepo.Role {
	decoded := must(role.Decode[T](original.Data))
	change(decoded.Signed)
	original.Data = must(role.Sign(decoded.Signed, signers...))
	original.Version = must(role.Decode[T](original.Data)).Version
	return original
}

func unchanged[T any](*T) {}

func shardOf(records []shard.Record) shard.Shard { return shard.Shard{Records: records} }
