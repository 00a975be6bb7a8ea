//go:build interop

package interop

import (
	"bytes"
	"crypto/sha256"
	"encoding/json/v2"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/conda/patch"
	"github.com/tufshard/tufshard/internal/dev/upstreamtest"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// indexedRecords are by SUBDIR/FILE. A removed file has no fields.
type indexedRecords map[string]map[string]any

func askIndexingPeer(t *testing.T, args ...string) (records indexedRecords) {
	t.Helper()
	peer := exec.CommandContext(t.Context(), peerProgram(t, "TUFSHARD_TEST_PYTHON"),
		append([]string{"testdata/indexing_peer.py"}, args...)...)
	peer.Stderr = t.Output()
	out, err := peer.Output()
	if err == nil {
		err = json.Unmarshal(out, &records)
	}
	if err != nil {
		t.Fatal(err)
	}
	return records
}

func ingestAndPatch(t *testing.T, input string, instructions *patch.Instructions) indexedRecords {
	batch, err := ingest.Read(t.Context(), []string{input}, ingest.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer batch.Close()
	records := indexedRecords{}
	for chunk, err := range batch.Chunks() {
		if err != nil {
			t.Fatal(err)
		}
		for _, p := range chunk {
			for subdir, source := range p.Shards {
				patched, err := instructions.Apply(source)
				if err != nil {
					t.Fatal(err)
				}
				records.add(t, subdir, patched)
			}
		}
	}
	return records
}

func (records indexedRecords) add(t *testing.T, subdir string, s shard.Shard) {
	for _, r := range s.Records {
		var fields map[string]any
		if text, _ := r.MarshalJSON(); json.Unmarshal(text, &fields) != nil {
			t.Fatalf("%s is not JSON", text)
		}
		records[subdir+"/"+r.FileName()] = fields
	}
	for _, file := range s.Removed {
		records[subdir+"/"+file] = map[string]any{}
	}
}

// compareWithCondaIndex allows only the differences that docs/inputs.md lists.
func compareWithCondaIndex(t *testing.T, ours, theirs indexedRecords) {
	if len(ours) != len(theirs) || len(ours) == 0 {
		t.Errorf("we have %d records, and conda-index %d", len(ours), len(theirs))
	}
	for file, want := range theirs {
		maps.DeleteFunc(want, func(_ string, value any) bool { return value == nil })
		if depends, ok := want["depends"].([]any); ok && want["revoked"] == true {
			want["depends"] = slices.Compact(depends)
		}
		delete(ours[file], "indexed_timestamp")
		if !reflect.DeepEqual(ours[file], want) {
			t.Fatalf("%s:\n         ours %v\nconda-index's %v", file, ours[file], want)
		}
	}
}

func TestInteropArchivesGiveCondaIndexsRecords(t *testing.T) {
	t.Parallel()
	channel := t.TempDir()
	askIndexingPeer(t, "build", channel)
	ours := ingestAndPatch(t, channel, nil)
	theirs := askIndexingPeer(t, "index", channel)
	compareWithCondaIndex(t, ours, theirs)
	compareWithCondaIndex(t, ingestAndPatch(t, filepath.Join(channel, layout.Index("linux-64")), nil), theirs.in("linux-64"))
}

func (records indexedRecords) in(subdir string) indexedRecords {
	maps.DeleteFunc(records, func(file string, _ map[string]any) bool { return !strings.HasPrefix(file, subdir+"/") })
	return records
}

func TestInteropMadeUpPatchesApplyAsInCondaIndex(t *testing.T) {
	t.Parallel()
	comparePatching(t, []byte(`{"patch_instructions_version":1,
		"packages":{"a-1-0.tar.bz2":{"depends":["x"],"license":null,"absent":null,"custom":{"old":null,"new":[1]}},"b-1-0.tar.bz2":{"depends":[]}},
		"packages.conda":{"a-1-0.conda":{"license":"BSD","custom":{"keep":2}},"e-1-0.conda":{"features":"f"}},
		"revoke":["b-1-0.tar.bz2","f-1-0.conda"],"remove":["c-1-0.tar.bz2","d-1-0.conda"]}`))
}

func TestInteropRealPatchesApplyAsInCondaIndex(t *testing.T) {
	t.Parallel()
	data := os.Getenv("TUFSHARD_TEST_DATA")
	if data == "" {
		t.Skip("TUFSHARD_TEST_DATA is not set")
	}
	text, err := os.ReadFile(filepath.Join(data, "patches", layout.PatchTarget("linux-64")))
	if err != nil {
		t.Fatal(err)
	}
	comparePatching(t, text)
}

// comparePatching makes up both twins of every file that the instructions name.
func comparePatching(t *testing.T, text []byte) {
	instructions, err := patch.Parse(text)
	if err != nil {
		t.Fatal(err)
	}
	repodata := map[string]indexedRecords{"packages": {}, "packages.conda": {}}
	for _, file := range append(patch.ChangedFiles(nil, instructions), "untouched-1-0.conda") {
		stem := strings.TrimSuffix(strings.TrimSuffix(file, ".conda"), ".tar.bz2")
		name, _ := layout.NameOfFile(strings.ToLower(file))
		fields := map[string]any{"name": name, "version": "1", "build": "0", "build_number": 0,
			"depends": []string{"old"}, "license": "MIT", "features": "old", "custom": map[string]int{"keep": 1, "old": 1}}
		repodata["packages"][stem+".tar.bz2"], repodata["packages.conda"][stem+".conda"] = fields, fields
	}
	listing, err := json.Marshal(repodata)
	if err != nil {
		t.Fatal(err)
	}
	folder := filepath.Join(t.TempDir(), "linux-64")
	if err := os.Mkdir(folder, 0o755); err != nil {
		t.Fatal(err)
	}
	for name, content := range map[string][]byte{"repodata.json": listing, "patch_instructions.json": text} {
		if err := os.WriteFile(filepath.Join(folder, name), content, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	compareWithCondaIndex(t, ingestAndPatch(t, folder, instructions), askIndexingPeer(t, "patch", folder))
}

// oddRecords is every record that we accept, of many with a field of some odd type or value.
func oddRecords(t *testing.T) (s shard.Shard) {
	values := []string{`null`, `0`, `-1`, `1.5`, `1600000000.5`, `253402207200`, `253402207201`, `253402207200000`, `253402207200001`, `true`, `false`,
		`""`, `"x"`, `"python"`, `"` + strings.Repeat("A", 32) + `"`, `"` + strings.Repeat("a", 64) + `"`, `[]`, `["x",null]`, `[1]`, `["pkg:pypi/x"]`,
		`{}`, `{"type":"python"}`, `{"weak":"x"}`, `{"weak":["x"]}`, `{"weak":1}`}
	add := func(extension, members string) {
		text := `{"name":"a","build":"0","build_number":0,` + members + `}`
		if r, err := shard.ParseRecord(fmt.Sprintf("a-1-%d%s", len(s.Records), extension), []byte(text)); err == nil {
			s.Records = append(s.Records, r)
		}
	}
	for field := range strings.FieldsSeq(`arch attestations_sha256 channel constrains depends extra_depends features flags fn indexed_timestamp
		legacy_bz2_md5 legacy_bz2_size license license_family md5 noarch platform purls python_site_packages_path revoked run_exports sha256
		size subdir timestamp track_features unknown url`) {
		for _, value := range values {
			add(".conda", fmt.Sprintf(`"version":"1",%q:%s`, field, value))
		}
	}
	for n := range 7 * 7 * 7 * 7 {
		const alphabet = "1A._-+!"
		add(".tar.bz2", fmt.Sprintf(`"version":"%c%c%c%c"`, alphabet[n%7], alphabet[n/7%7], alphabet[n/49%7], alphabet[n/343]))
	}
	v3, err := new(record.Parser).FromJSON(record.Place{Extension: "conda", Key: "a-3-0"}, []byte(`{"name":"a","version":"3","build":"0","build_number":0}`))
	if err != nil {
		t.Fatal(err)
	}
	s.Records = append(s.Records, shard.Record(v3))
	return s
}

func TestInteropRattlerReadsEveryRecordThatWeAccept(t *testing.T) {
	t.Parallel()
	odd := oddRecords(t)
	compressed := zst.Compress(odd.Marshal())
	index := shard.Index{
		Info:   shard.Info{Subdir: "noarch", ShardsBaseURL: "./shards/", CreatedAt: "2026-01-01T00:00:00.000Z", Extra: []byte(`{"repodata_revisions":{"v3":{}}}`)},
		Shards: []shard.Entry{{Name: "a", SHA256: sha256.Sum256(compressed)}},
	}
	var repodata bytes.Buffer
	if err := shard.WriteRepodata(&repodata, index.Info, func(yield func(shard.Shard, error) bool) { yield(odd, nil) }); err != nil {
		t.Fatal(err)
	}
	// Each server has one form only, so rattler cannot fall back to the other.
	for sharded, files := range map[string]map[string][]byte{
		"true":  {layout.Index("noarch"): zst.Compress(index.Marshal()), layout.Shard("noarch", index.Shards[0].SHA256): compressed},
		"false": {layout.Repodata("noarch"): repodata.Bytes()},
	} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if content, ok := files[strings.TrimPrefix(r.URL.Path, "/channel/")]; ok {
				_, _ = w.Write(content)
			} else {
				http.NotFound(w, r)
			}
		}))
		t.Cleanup(server.Close)
		if got := askIndexingPeer(t, "read", server.URL+"/channel", sharded, "a"); len(got) != len(odd.Records) {
			t.Errorf("sharded %s: rattler read %d of %d records", sharded, len(got), len(odd.Records))
		}
	}
}

func TestInteropRattlerReadsWhateverIsPublished(t *testing.T) {
	t.Parallel()
	for seed := range uint64(3) {
		c := upstreamtest.New(t)
		c.OfferHostile(rand.New(rand.NewPCG(seed, 3)), 200)
		for _, sharded := range []string{"true", "false"} {
			c.Requests()
			got := askIndexingPeer(t, append([]string{"read", c.URL, sharded}, publishtest.HostileNames...)...)
			if usedShards := !strings.Contains(fmt.Sprint(c.Requests()), "repodata.json"); len(got) < 20 || fmt.Sprint(usedShards) != sharded {
				t.Errorf("seed %d, sharded %s: rattler read %d records, from shards: %v", seed, sharded, len(got), usedShards)
			}
		}
	}
}
