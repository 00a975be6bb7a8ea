package client_test

import (
	"crypto/sha512"
	"encoding/json"
	"fmt"
	"slices"
	"testing"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/subrepo"
)

// These tests sign, with the right keys, what no honest publisher would.

type targetFiles = map[string]*metadata.TargetFiles

// changeBinFor publishes the next version of the bin that is searched for a target.
func (w *world) changeBinFor(target string, change func(targetFiles)) {
	bin := w.delegation.Bins.For(target)
	w.putBin(bin, resign(w.bins[bin], func(x *role.Targets) { x.Version++; change(x.Targets) }, w.binKey))
	w.seal(w.top)
}

func (w *world) changeLib(change func(shard *metadata.TargetFiles)) {
	lib := w.packages["lib"]
	scene{world: w, repo: lib}.showSealed(func(r *subrepo.Repo) {
		r.Targets = resign(r.Targets, func(x *role.Targets) { change(x.Targets[layout.ShardTarget(linux)]) }, lib.targetsKeys...)
	})
}

func (w *world) view() *channel.View {
	opened := must(channel.Open(channel.Options{Location: w.url, Root: w.root()}))
	w.t.Cleanup(func() { check(opened.Close()) })
	return must(opened.Refresh(w.t.Context(), channel.Plan{}))
}

func onlySHA512(file []byte) metadata.Hashes {
	sum := sha512.Sum512(file)
	return metadata.Hashes{"sha512": sum[:]}
}

func TestASignatureExcusesNoMalformedTarget(t *testing.T) {
	t.Parallel()
	const description = layout.DescriptionTarget
	anchor := layout.Package("lib").AnchorTarget()
	for text, mount := range map[string]func(w *world){
		"signs no channel.json": func(w *world) {
			w.changeBinFor(description, func(all targetFiles) { delete(all, description) })
		},
		"channel.json refused: custom value": func(w *world) {
			custom := json.RawMessage(fmt.Sprintf(`{"format":1,"id":%q,"subdirs":5}`, w.id))
			w.changeBinFor(description, func(all targetFiles) { all[description].Custom = &custom })
		},
		"it has format 0": func(w *world) { w.describe(role.Description{ID: w.id}) },
		"its anchor has no SHA-256": func(w *world) {
			w.changeBinFor(anchor, func(all targetFiles) { all[anchor].Hashes = onlySHA512(w.packages["lib"].anchor()) })
		},
		"it needs a SHA-256": func(w *world) {
			w.changeLib(func(shard *metadata.TargetFiles) { shard.Hashes = onlySHA512(w.get(w.shardFile("lib", linux))) })
		},
		"a length of at most": func(w *world) { w.changeLib(func(shard *metadata.TargetFiles) { shard.Length = -1 }) },
		"has no custom value": func(w *world) { w.changeLib(func(shard *metadata.TargetFiles) { shard.Custom = nil }) },
		"root refused": func(w *world) { // an anchor that its own keys did not sign
			lib := w.packages["lib"]
			lib.Roots[0] = resign(lib.Roots[0], unchanged[role.Root], newKey())
			w.write(lib.path, lib.Repo, 0)
			w.register(lib)
		},
	} {
		t.Run(text, func(t *testing.T) {
			w := newWorld(t, false)
			mount(w)
			_ = w.fails(fault.Verification, text)
		})
	}
}

func TestAnIllegalDependencyIsSkipped(t *testing.T) {
	t.Parallel()
	w := newWorld(t, false)
	w.signShard(w.packages["lib"], linux, w.get(w.shardFile("lib", linux)), []string{"../catalog", "base"})
	if got := namesIn(w.succeeds()); got != "app base data lib" {
		t.Errorf("the closure is %q", got)
	}
}

func TestANameCountsOnlyInItsOwnBin(t *testing.T) {
	t.Parallel()
	w := newWorld(t, false)
	intruder := layout.Package("intruder").AnchorTarget()
	if w.binOf("intruder") == w.binOf("lib") {
		t.Fatal("choose another name")
	}
	w.changeBinFor(layout.Package("lib").AnchorTarget(), func(all targetFiles) { all[intruder] = role.NewTarget(intruder, 1, [32]byte{1}, nil) })
	if names := must(w.view().Names(t.Context())); !slices.Equal(names, []string{"app", "base", "data", "lib", "other"}) {
		t.Errorf("the names are %q", names)
	}
}

func TestAnUnlistedCatalogIsNoMissingPackage(t *testing.T) {
	t.Parallel()
	if _, err := channel.OpenCatalog(t.Context(), newWorld(t, false).view()); fault.KindOf(err) != fault.Verification {
		t.Errorf("got %v", err)
	}
}
