package proxy

import (
	"runtime"
	"slices"
	"strconv"
	"testing"
	"weak"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
)

func TestTheStockIndexCountsOnlyIfItIsTheSignedOne(t *testing.T) {
	w := newWorld(t)
	older, want := w.File(indexPath), w.Index(linux)
	w.Requests()
	if got := w.index(); !slices.Equal(got.Shards, want.Shards) || count(w.Requests(), "repodata_shards") != 1 {
		t.Errorf("the stock index did not spare the signed one: %v", got)
	}
	w.Release(linux, "lib", "3")
	want = w.Index(linux)
	forged := w.Index(linux)
	forged.Shards[0].SHA256 = forged.Shards[1].SHA256
	for _, stock := range [][]byte{older, zst.Compress(forged.Marshal()), zst.Compress(make([]byte, maxEarlyIndex+1)), nil} {
		w.Put(indexPath, stock)
		w.start(func(*Options) {})
		if got := w.index(); !slices.Equal(got.Shards, want.Shards) {
			t.Errorf("served %v", got)
		}
	}
}

// hintAt has the proxy fetch lib's shard before any client asks for it, and returns its path.
func (w *world) hintAt(before func(lib string)) string {
	index := w.index()
	lib, asked := w.shardPath(index, "lib"), make(chan struct{}, 8)
	w.Put(layout.Package("app").Hints(), bundle.EncodeHints(map[string][]string{linux: {"lib", "absent"}}))
	before(lib)
	w.Before(func(path string) {
		if path == lib {
			asked <- struct{}{}
		}
	})
	w.get(w.shardPath(index, "app"))
	<-asked
	return lib
}

func TestAClosureIsFetchedAheadAndOnce(t *testing.T) {
	w := newWorld(t)
	lib := w.hintAt(func(string) {})
	w.serves(lib, w.File(lib))
	if asked := w.Requests(); count(asked, lib) != 1 || count(asked, "hints") != 1 {
		t.Errorf("asked for %q", asked)
	}
}

func TestAShardThatCameAheadIsVerified(t *testing.T) {
	w := newWorld(t)
	var restore func()
	lib := w.hintAt(func(lib string) { restore = w.Put(lib, w.File(w.shardPath(w.index(), "app"))) })
	w.fails(lib, "its sha256 is")
	restore()
	w.serves(lib, w.File(lib))
}

// queueAhead leaves lib's shard waiting for a slot, as behind a mirror that stalls, and returns its state.
func (w *world) queueAhead() weak.Pointer[state] {
	w.index()
	for range cap(w.proxy.slotsAhead) {
		w.proxy.slotsAhead <- struct{}{}
	}
	s := publishtest.Must(w.proxy.state.subdirs[linux].get(w.t.Context()))
	s.expectShard("lib")
	return weak.Make(s.state)
}

func TestWorkThatWaitsEndsWithItsState(t *testing.T) {
	w := newWorld(t)
	replaced := w.queueAhead()
	w.Advance(DefaultInterval)
	w.index()
	for tries := 0; replaced.Value() != nil; tries++ {
		if runtime.GC(); tries == 200 {
			t.Fatal("a replaced state is still in memory")
		}
	}
}

func TestWhatClientsStartEarlyIsBounded(t *testing.T) {
	w := newWorld(t)
	w.index()
	s := publishtest.Must(w.proxy.state.subdirs[linux].get(t.Context()))
	for i := range 2 * maxHintFiles {
		w.proxy.expectIndex("os-" + strconv.Itoa(i))
		s.expectClosure("name" + strconv.Itoa(i))
	}
	if indexes := len(w.proxy.earlier.loading); indexes != maxEarlyIndexes || s.early.hintFiles != maxHintFiles {
		t.Errorf("it started on %d indexes and %d files of hints", indexes, s.early.hintFiles)
	}
}
