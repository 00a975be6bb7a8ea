package client_test

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/klauspost/compress/zstd"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/subrepo"
)

// scene is a world in which one repo has just moved on from old, which a warm client has seen.
type scene struct {
	*world
	repo       *repo
	old, older subrepo.Repo
}

// show publishes roles without making them the repo's own.
func (s scene) show(change func(r *subrepo.Repo)) {
	shown := s.repo.Repo
	change(&shown)
	s.write(s.repo.path, shown, 0)
}

// showSealed is show by someone who has the freshness key.
func (s scene) showSealed(change func(r *subrepo.Repo)) {
	s.show(func(r *subrepo.Repo) {
		change(r)
		r.Snapshot = resign(r.Snapshot, func(snapshot *role.Snapshot) {
			snapshot.Meta["targets.json"] = role.Pin(r.Targets.Version, r.Targets.Data)
		}, s.repo.freshKey)
		s.stamp(r)
	})
	s.afterwards(3)
}

func (s scene) stamp(r *subrepo.Repo) {
	r.Timestamp = resign(r.Timestamp, func(timestamp *role.Timestamp) {
		timestamp.Meta["snapshot.json"] = role.Pin(r.Snapshot.Version, r.Snapshot.Data)
	}, s.repo.freshKey)
}

// afterwards makes the operator's next versions pass those that the attacker signed.
func (s scene) afterwards(margin int64) {
	s.repo.Timestamp.Version += margin
	s.repo.Snapshot.Version += margin
}

// leaf is the file at the end of the repo's chain: a bin or a shard.
func (s scene) leaf() string {
	if s.repo == s.top {
		return s.binFile("lib")
	}
	return s.shardFile("lib", linux)
}

func (s scene) replaceLeaf(data []byte) {
	if s.repo == s.top && !s.loose {
		data = zst.Compress(data)
	}
	s.put(s.leaf(), data)
}

func altered(role subrepo.Role) subrepo.Role {
	role.Data = bytes.Replace(role.Data, []byte(`"expires":"2`), []byte(`"expires":"3`), 1)
	return role
}

func endless(w http.ResponseWriter, _ *http.Request) {
	for chunk := make([]byte, 32<<10); ; {
		if _, err := w.Write(chunk); err != nil {
			return
		}
	}
}

func trickle(w http.ResponseWriter, r *http.Request) {
	for r.Context().Err() == nil {
		_, _ = w.Write([]byte("x"))
		w.(http.Flusher).Flush()
		time.Sleep(20 * time.Millisecond)
	}
}

// bomb is a gigabyte of zeros, in frames that each look small.
var bomb = sync.OnceValue(func() []byte {
	frame := must(zstd.NewWriter(nil, zstd.WithSingleSegment(true))).EncodeAll(make([]byte, 1<<20), nil)
	return bytes.Repeat(frame, 1024)
})

type attack struct {
	name string
	kind fault.Kind
	// text is part of the error, which shows that the right check refused.
	text string
	// needsHistory marks what only a client that saw later metadata can notice.
	needsHistory, heavy bool
	mount               func(s scene)
}

var attacks = []attack{
	{name: "forged timestamp", kind: 3, text: "timestamp refused", mount: func(s scene) {
		s.show(func(r *subrepo.Repo) { r.Timestamp = altered(r.Timestamp) })
	}},
	{name: "forged snapshot", kind: 3, text: "snapshot refused", mount: func(s scene) {
		s.show(func(r *subrepo.Repo) {
			r.Snapshot = altered(r.Snapshot)
			s.stamp(r)
		})
		s.afterwards(1)
	}},
	{name: "forged targets", kind: 3, text: "targets refused", mount: func(s scene) {
		s.showSealed(func(r *subrepo.Repo) { r.Targets = altered(r.Targets) })
	}},
	{name: "forged root", kind: 3, text: "not signed by the keys of root 1", mount: func(s scene) {
		thief := s.newRepo(s.repo.path)
		s.show(func(r *subrepo.Repo) { check(r.SignRoot(thief.listed(), s.in(1), thief.rootKey)) })
	}},
	{name: "root without its own signature", kind: 3, text: "not signed by its own keys", mount: func(s scene) {
		s.show(func(r *subrepo.Repo) {
			next := *r
			thief := s.newRepo(s.repo.path)
			check(next.SignRoot(thief.listed(), s.in(1), thief.rootKey))
			r.Roots = []subrepo.Role{r.Roots[0], resign(next.Root(), unchanged[role.Root], s.repo.rootKey)}
		})
	}},
	{name: "forged bin or shard", kind: 3, text: "refused", mount: func(s scene) {
		if s.repo == s.top {
			s.replaceLeaf(altered(s.bins[s.binOf("lib")]).Data)
			return
		}
		data := bytes.Clone(s.get(s.leaf()))
		data[len(data)/2] ^= 1
		s.put(s.leaf(), data)
	}},
	{name: "too few signatures", kind: 3, text: "targets refused", mount: func(s scene) {
		s.showSealed(func(r *subrepo.Repo) { r.Targets = resign(r.Targets, unchanged[role.Targets], s.repo.targetsKeys[0]) })
	}},
	{name: "revoked key", kind: 3, text: "timestamp refused", mount: func(s scene) {
		stolen := s.repo.freshKey
		s.repo.freshKey = newKey()
		s.rotate(s.repo)
		s.show(func(r *subrepo.Repo) { r.Timestamp = resign(r.Timestamp, unchanged[role.Timestamp], stolen) })
	}},
	{name: "revoked key on the files that were trusted", kind: 3, text: "timestamp refused", mount: func(s scene) {
		s.repo.freshKey = newKey()
		s.rotate(s.repo)
		s.show(func(r *subrepo.Repo) {
			r.Timestamp, r.Snapshot, r.Targets = s.old.Timestamp, s.old.Snapshot, s.old.Targets
		})
	}},
	{name: "rollback", kind: 3, text: "timestamp refused: version", needsHistory: true, mount: func(s scene) {
		s.show(func(r *subrepo.Repo) { *r = s.older })
	}},
	{name: "rollback of the snapshot", kind: 3, text: "snapshot refused: version", needsHistory: true, mount: func(s scene) {
		s.show(func(r *subrepo.Repo) {
			r.Snapshot, r.Targets = s.older.Snapshot, s.older.Targets
			s.stamp(r)
		})
		s.afterwards(1)
	}},
	{name: "rollback of the targets", kind: 3, text: "targets refused: version", needsHistory: true, mount: func(s scene) {
		s.showSealed(func(r *subrepo.Repo) { r.Targets = s.older.Targets })
	}},
	{name: "freeze", kind: 4, text: "timestamp version", mount: func(s scene) {
		s.now = s.in(8)
		for _, r := range s.packages {
			s.advance(r)
		}
		s.advance(s.top)
		s.show(func(r *subrepo.Repo) { *r = s.old })
	}},
	{name: "expired snapshot", kind: 4, text: "snapshot version", mount: func(s scene) {
		s.showSealed(func(r *subrepo.Repo) {
			r.Snapshot = resign(r.Snapshot, func(x *role.Snapshot) { x.Expires = s.in(-1).UTC().Truncate(time.Second) })
		})
	}},
	{name: "expired targets", kind: 4, text: "targets version", mount: func(s scene) {
		s.showSealed(func(r *subrepo.Repo) {
			r.Targets = resign(r.Targets, func(x *role.Targets) { x.Expires = s.in(-1).UTC().Truncate(time.Second) }, s.repo.targetsKeys...)
		})
	}},
	{name: "expired root", kind: 4, text: "root version 2", mount: func(s scene) {
		check(s.repo.SignRoot(s.repo.listed(), s.in(-1), s.repo.rootKey))
		s.advance(s.repo)
		check(s.repo.SignRoot(s.repo.listed(), s.in(365), s.repo.rootKey))
	}},
	{name: "mix-and-match of the snapshot", kind: 3, text: "snapshot refused: it is not the file", mount: func(s scene) {
		s.show(func(r *subrepo.Repo) { r.Snapshot.Data = s.old.Snapshot.Data })
	}},
	{name: "mix-and-match of the targets", kind: 3, text: "targets refused: it is not the file", mount: func(s scene) {
		s.show(func(r *subrepo.Repo) { r.Targets.Data = s.old.Targets.Data })
	}},
	{name: "mix-and-match of a bin or shard", kind: 3, text: "refused: it is", mount: func(s scene) {
		if bin := s.binOf("lib"); s.repo == s.top {
			s.replaceLeaf(s.get(layout.Top.Role(bin, s.bins[bin].Version-1)))
		} else {
			s.replaceLeaf(s.get(s.shardFile("base", linux)))
		}
	}},
	{name: "another package's files", kind: 3, text: "refused", mount: func(s scene) {
		s.show(func(r *subrepo.Repo) { *r = s.packages["other"].Repo })
	}},
	{name: "another package's files under shared keys", kind: 3, text: "it belongs to", mount: func(s scene) {
		s.showSealed(func(r *subrepo.Repo) {
			r.Targets = resign(r.Targets, renamed(layout.Package("other").Name(s.id)), s.repo.targetsKeys...)
		})
	}},
	{name: "another channel's files", kind: 3, text: "refused", mount: func(s scene) {
		other := newWorld(s.t, s.loose)
		s.show(func(r *subrepo.Repo) {
			if *r = other.top.Repo; s.repo != s.top {
				*r = other.packages["lib"].Repo
			}
		})
	}},
	{name: "another channel's root under shared keys", kind: 3, text: "it belongs to", mount: func(s scene) {
		s.show(func(r *subrepo.Repo) {
			r.Name = s.repo.path.Name("00000000000000000000000000000000")
			check(r.SignRoot(s.repo.listed(), s.in(1), s.repo.rootKey))
		})
	}},
	{name: "under the wrong name", kind: 3, text: "other", mount: func(s scene) {
		if lib, other := s.packages["lib"], s.packages["other"]; s.repo == s.top {
			s.put(lib.path.Anchor(sha256.Sum256(other.anchor())), other.anchor())
			s.write(lib.path, other.Repo, 0)
			s.list(lib.path.AnchorTarget(), subrepo.NewTarget(other.anchor()))
		} else {
			s.signShard(lib, linux, s.get(s.shardFile("other", linux)), nil)
		}
	}},
	{name: "withheld metadata", kind: 6, text: "not found", mount: func(s scene) {
		s.remove(s.repo.path.Bundle())
		s.remove(s.repo.path.Role("snapshot", s.repo.Snapshot.Version))
	}},
	{name: "withheld repo", kind: 6, text: "timestamp.json: not found", mount: func(s scene) {
		s.remove(s.repo.path.Bundle())
		s.remove(s.repo.path.Timestamp())
	}},
	{name: "withheld bin or shard", kind: 6, text: "not found", mount: func(s scene) {
		s.remove(s.leaf())
		if bin := s.binOf("lib"); s.repo == s.top {
			s.remove(layout.Top.Role(bin, s.bins[bin].Version))
		}
	}},
	{name: "web page", kind: 6, text: "sent a web page", mount: func(s scene) {
		s.put(s.repo.path.Bundle(), []byte("\n<!DOCTYPE html><title>Sign in</title>"))
		s.put(s.repo.path.Timestamp(), []byte("<html></html>"))
	}},
	{name: "web page for a bin or shard", kind: 6, text: "sent a web page", mount: func(s scene) {
		s.put(s.leaf(), []byte("<html></html>"))
		s.put(strings.TrimSuffix(s.leaf(), ".zst"), []byte("<html></html>"))
	}},
	{name: "endless data", kind: 3, text: "longer than", heavy: true, mount: func(s scene) { s.handle(s.entry(s.repo), endless) }},
	{name: "endless bin or shard", kind: 3, text: "longer than", heavy: true, mount: func(s scene) { s.handle(s.leaf(), endless) }},
	{name: "slow trickle", kind: 6, text: "too slowly", mount: func(s scene) { s.handle(s.entry(s.repo), trickle) }},
	{name: "slow bin or shard", kind: 6, text: "too slowly", mount: func(s scene) { s.handle(s.leaf(), trickle) }},
	{name: "decompression bomb", kind: 3, text: "over the limit", heavy: true, mount: func(s scene) {
		switch {
		case !s.loose:
			s.put(s.repo.path.Bundle(), bomb())
		case s.repo == s.top:
			for bin, role := range s.bins {
				s.put(layout.Compressed(layout.Top.Role(bin, role.Version)), bomb())
			}
			s.now = s.in(2) // by when a warm client looks for compressed bins again
		default:
			s.signShard(s.repo, linux, bomb(), nil)
		}
	}},
}

func renamed(name string) func(*role.Targets) {
	return func(targets *role.Targets) { targets.UnrecognizedFields[role.RepoField] = name }
}

func eachScene(t *testing.T, parallel bool, test func(s scene, warm bool)) {
	for i := range 8 {
		atTop, loose, warm := i&1 != 0, i&2 != 0, i&4 != 0
		t.Run(fmt.Sprintf("top=%t,loose=%t,warm=%t", atTop, loose, warm), func(t *testing.T) {
			if parallel {
				t.Parallel()
			}
			s := scene{world: newWorld(t, loose)}
			if s.repo = s.packages["lib"]; atTop {
				s.repo = s.top
			}
			s.older = s.repo.Repo
			s.advance(s.repo)
			if s.old = s.repo.Repo; warm {
				s.succeeds()
			}
			s.moveOn()
			test(s, warm)
		})
	}
}

// moveOn changes every role of the repo, and lib's bin or shard.
func (s scene) moveOn() {
	if s.repo == s.top {
		s.register(s.packages["lib"])
		s.advance(s.top)
	} else {
		s.release("lib", linux, "base")
	}
}

func TestAttacks(t *testing.T) {
	for _, a := range attacks {
		t.Run(a.name, func(t *testing.T) {
			if !a.heavy { // the others are measured
				t.Parallel()
			}
			eachScene(t, !a.heavy, func(s scene, warm bool) {
				honest := s.save()
				a.mount(s)
				if a.needsHistory && !warm {
					must(s.fetch()) // old but unexpired metadata is all that a new client can ask for
				} else {
					s.withstands(a)
				}
				s.restore(honest)
				for _, r := range s.packages {
					s.advance(r)
				}
				s.moveOn()
				s.advance(s.top)
				if got := namesIn(s.succeeds()); got != "app base data lib" {
					s.t.Errorf("afterwards the closure is %q", got)
				}
			})
		})
	}
}

func (s scene) withstands(a attack) {
	bomb()
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_ = s.fails(a.kind, a.text, func(r *run) {
		if a.text == "too slowly" {
			r.Timeout = 400 * time.Millisecond
		}
	})
	runtime.ReadMemStats(&after)
	// All that was ever allocated bounds what was in use at once.
	if allocated := after.TotalAlloc - before.TotalAlloc; a.heavy && allocated > 200<<20 {
		s.t.Errorf("the client allocated %d MB", allocated>>20)
	}
	eachCacheFile(s.cache, func(name string, data []byte) {
		if plain, err := zst.Decompress(data, 1<<20); err == nil {
			data = plain
		}
		if bytes.Contains(data, []byte(`"expires":"3`)) || bytes.Contains(data, []byte("<html")) {
			s.t.Errorf("%s holds unverified bytes", name)
		}
	})
}

func eachCacheFile(dir string, visit func(name string, data []byte)) {
	check(filepath.WalkDir(dir, func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			visit(name, must(os.ReadFile(name)))
		}
		return err
	}))
}

func TestFastForwardAndRecovery(t *testing.T) {
	t.Parallel()
	eachScene(t, true, func(s scene, _ bool) {
		s.show(func(r *subrepo.Repo) {
			r.Timestamp.Version, r.Snapshot.Version = 1<<40, 1<<40
			r.Snapshot = resign(r.Snapshot, func(x *role.Snapshot) { x.Version = 1 << 40 }, s.repo.freshKey)
			r.Timestamp = resign(r.Timestamp, func(x *role.Timestamp) { x.Version = 1 << 40 })
			s.stamp(r)
		})
		s.succeeds()
		s.advance(s.repo)
		_ = s.fails(fault.Verification, "rollback")
		s.rotate(s.repo)
		_ = s.fails(fault.Verification, "rollback") // a new root is not enough
		s.repo.freshKey = newKey()
		s.rotate(s.repo)
		s.succeeds()
		recovered := s.save()
		s.advance(s.repo)
		s.succeeds()
		s.restore(recovered)
		_ = s.fails(fault.Verification, "rollback") // and the lower versions now count
	})
}
