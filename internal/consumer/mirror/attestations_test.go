package mirror

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"path"
	"testing"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/subrepo/shard"
)

func TestAttestationsAreCopiedAndKeptWithTheirArchive(t *testing.T) {
	w := newWorld(t)
	first := w.Attest(w.app, "ci")
	w.update()
	second := w.Attest(w.app, "reviewer")
	restore := w.Put(second, w.File(first))
	w.refused(fault.Verification, "the attestations of")
	restore()

	restore = w.Put(second, nil)
	if w.update(keepNothing); w.copied(second) != nil || w.copied(w.app+".sigs") != nil {
		t.Error("the copy has attestations that upstream withholds, or outdated ones")
	}
	restore()
	w.identical()
	w.update(keepNothing, func(o *Options) { o.Archives = false })
	if w.copied(first) == nil || !bytes.Equal(w.copied(w.app+".sigs"), w.File(second)) {
		t.Error("the copy lacks attestations")
	}

	w.Take(release.Remove, "app")
	w.Release(linux, "app", "1.0", `"license":"other"`)
	if w.update(); w.copied(w.app+".sigs") != nil {
		t.Error("the attestations of other bytes are still offered")
	}
	w.Take(release.Remove, "app")
	w.identical()
}

func TestNoRecordStandsInForAttestations(t *testing.T) {
	w := newWorld(t)
	evil := []byte("evil")
	w.Put(w.app+".sigs", evil)
	record := fmt.Sprintf(`{"name":"aaa","version":"1","build":"0","build_number":0,"sha256":"%x"}`, sha256.Sum256(evil))
	index := w.Index(linux)
	entry := w.PutShard(linux, "aaa", map[string]string{path.Base(w.app) + ".sigs": record})
	w.SignIndex(index.Info.Subdir, index.Apply(shard.Index{Info: index.Info, Shards: []shard.Entry{entry}}))
	if w.update(); w.copied(w.app+".sigs") != nil {
		t.Error("it was copied")
	}
}
