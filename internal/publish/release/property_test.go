package release_test

import (
	"encoding/json/v2"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/consumer/audit"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/repair"
	"github.com/tufshard/tufshard/internal/publish/treetest"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
)

var propertyNames = []string{"a", "b", "root", "timestamp.json"}

// model is what a channel should hold, by SUBDIR/FILE.
type model struct {
	*testing.T
	random     *rand.Rand
	c          *publishtest.Channel
	records    map[string]publishtest.Record
	deprecated map[string]bool
	// patches holds the instructions by subdir; patched and hidden are what they do.
	patches         map[string]string
	patched, hidden map[string]bool
}

func keyOf(r publishtest.Record) string { return r.Subdir + "/" + r.FileName }

func pick[T any](random *rand.Rand, from ...T) T { return from[random.IntN(len(from))] }

func (m *model) anyRecord() publishtest.Record {
	return treetest.Record(pick(m.random, treetest.Linux, treetest.Noarch), pick(m.random, propertyNames...), fmt.Sprint(m.random.IntN(3)), pick(m.random, "a", "b >1"))
}

func (m *model) publish() {
	options := release.AddOptions{Sync: m.random.IntN(5) == 0, Replace: m.random.IntN(2) == 0}
	input, subdirs, clash := map[string]publishtest.Record{}, map[string]bool{}, false
	for range 1 + m.random.IntN(6) {
		r := m.anyRecord()
		input[keyOf(r)], subdirs[r.Subdir] = r, true
	}
	for key, r := range input {
		old, known := m.records[key]
		clash = clash || known && !slices.Equal(old.Depends, r.Depends)
	}
	_, err := treetest.TryPublish(m, m.c.Publisher, options, slices.Collect(maps.Values(input))...)
	if m.refusedIf(clash && !options.Replace, err) {
		return
	}
	for key, r := range m.records {
		if _, given := input[key]; options.Sync && subdirs[r.Subdir] && !given {
			delete(m.records, key)
			delete(m.deprecated, key)
		}
	}
	maps.Copy(m.records, input)
}

func (m *model) refusedIf(want bool, err error) bool {
	m.Helper()
	if want != errors.Is(err, fault.Input) || !want && err != nil {
		m.Fatalf("got %v, want a refusal: %v", err, want)
	}
	return want
}

func (m *model) retract() {
	action, like := pick(m.random, release.Remove, release.Deprecate, release.Deprecate, release.Undeprecate), m.anyRecord()
	selector := pick(m.random, like.Name, like.Name+"/"+like.Version, like.FileName, keyOf(like))
	matched := false
	for key, r := range m.records {
		if slices.Contains([]string{r.Name, r.Name + "/" + r.Version, r.FileName, key}, selector) {
			matched, m.deprecated[key] = true, action == release.Deprecate
			if action == release.Remove {
				delete(m.records, key)
			}
		}
	}
	_, err := treetest.TryRetract(m, m.c.Publisher, action, selector)
	m.refusedIf(!matched, err)
}

func (m *model) patch() {
	changed, removed := m.anyRecord(), m.anyRecord()
	subdir := changed.Subdir
	for _, set := range []map[string]bool{m.patched, m.hidden} {
		maps.DeleteFunc(set, func(key string, _ bool) bool { return strings.HasPrefix(key, subdir+"/") })
	}
	m.patches[subdir] = "{}"
	if m.random.IntN(4) > 0 {
		m.patches[subdir] = fmt.Sprintf(`{"packages.conda": {%q: {"depends": ["patched"]}}, "remove": [%q]}`, changed.FileName, removed.FileName)
		m.patched[keyOf(changed)], m.hidden[subdir+"/"+removed.FileName] = true, true
	}
	treetest.Checked(treetest.TryPatch(m, m.c.Publisher, subdir, m.patches[subdir]))(m)
}

func (m *model) collect() {
	m.c.Advance(time.Second)
	treetest.Checked(upkeep.GC(m.Context(), m.c.Publisher, 0, false))(m)
}

// damage deletes a file that the rest of the tree and the ledger can give back.
func (m *model) damage() {
	files := slices.DeleteFunc(slices.Sorted(maps.Keys(treetest.Hashes(m, m.c))), func(path string) bool {
		return strings.Contains(path, "/sources/") || strings.Contains(path, "patch_instructions")
	})
	treetest.Succeed(m, os.Remove(treetest.File(m.c, pick(m.random, files...))))
	treetest.Checked(repair.Reindex(m.Context(), m.c.Publisher, repair.ReindexOptions{}))(m)
}

func (m *model) compare(got treetest.Listing) {
	m.Helper()
	for key, r := range m.records {
		want := r.Depends
		if m.patched[key] {
			want = []string{"patched"}
		}
		var record publishtest.Record
		if m.deprecated[key] || m.hidden[key] {
			if got[key] != "removed" {
				m.Fatalf("%s is %q, want removed", key, got[key])
			}
		} else if json.Unmarshal([]byte(got[key]), &record) != nil || !slices.Equal(record.Depends, want) {
			m.Fatalf("%s is %q, want the dependencies %v", key, got[key], want)
		}
	}
	if len(got) != len(m.records) {
		m.Fatalf("the channel lists %v, want %v", got, m.records)
	}
}

// rebuilt publishes the final state in one go.
func (m *model) rebuilt() *publishtest.Channel {
	c := publishtest.New(m)
	for subdir, instructions := range m.patches {
		treetest.Checked(treetest.TryPatch(m, c.Publisher, subdir, instructions))(m)
	}
	if len(m.records) > 0 {
		c.Add(slices.Collect(maps.Values(m.records))...)
	}
	for key, deprecated := range m.deprecated {
		if deprecated {
			treetest.Checked(treetest.TryRetract(m, c.Publisher, release.Deprecate, key))(m)
		}
	}
	return c
}

// Also prefix-dev/pixi#4654: incremental = rebuilt = repodata.json.
func TestAnySequenceGivesTheShardsOfItsFinalState(t *testing.T) {
	for seed := range uint64(8) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			m := &model{
				t, rand.New(rand.NewPCG(seed, 0)), publishtest.New(t),
				map[string]publishtest.Record{}, map[string]bool{}, map[string]string{}, map[string]bool{}, map[string]bool{},
			}
			warm := treetest.Watch(t, m.c)
			for range 30 {
				pick(m.random, m.publish, m.publish, m.publish, m.retract, m.retract, m.patch, m.collect, m.damage)()
				m.compare(treetest.Agreed(t, m.c, warm, propertyNames...))
			}
			treetest.Succeed(t, audit.Check(t.Context(), audit.Options{Channel: m.c.Public, Root: m.c.Root, At: m.c.Now()}))
			rebuilt := m.rebuilt()
			for _, subdir := range []string{treetest.Linux, treetest.Noarch} {
				got, _ := treetest.IndexAt(t, m.c, layout.Index(subdir))
				if want, _ := treetest.IndexAt(t, rebuilt, layout.Index(subdir)); !slices.Equal(got.Shards, want.Shards) {
					t.Errorf("%s has the shards %v, and rebuilt %v", subdir, got.Shards, want.Shards)
				}
			}
		})
	}
}
