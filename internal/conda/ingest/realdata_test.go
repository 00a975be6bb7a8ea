package ingest

import (
	"encoding/json/v2"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"testing"

	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/subrepo/shard"
)

type plainRecords map[string]map[string]any

func realData(t testing.TB) string {
	dir := os.Getenv("TUFSHARD_TEST_DATA")
	if dir == "" {
		t.Skip("TUFSHARD_TEST_DATA is not set")
	}
	return dir
}

// loadPlainly is what encoding/json makes of repodata, without null fields.
func loadPlainly(t testing.TB, path string) plainRecords {
	var file struct {
		TarBz2 plainRecords            `json:"packages"`
		Conda  plainRecords            `json:"packages.conda"`
		V3     map[string]plainRecords `json:"v3"`
	}
	text, err := os.ReadFile(path)
	if err == nil {
		err = json.Unmarshal(text, &file)
	}
	if err != nil {
		t.Fatal(err)
	}
	all := plainRecords{}
	maps.Copy(all, file.TarBz2)
	maps.Copy(all, file.Conda)
	for extension, records := range file.V3 {
		for stem, r := range records {
			all[stem+"."+extension] = r
		}
	}
	for _, r := range all {
		maps.DeleteFunc(r, func(_ string, value any) bool { return value == nil })
	}
	return all
}

func throughShards(t *testing.T, batch *Batch) plainRecords {
	all := plainRecords{}
	for _, p := range packagesOf(t, batch) {
		for _, s := range p.Shards {
			decoded, err := shard.Decode(zst.Compress(s.Marshal()))
			if err != nil {
				t.Fatal(err)
			}
			for _, r := range decoded.Records {
				var fields map[string]any
				if text, _ := r.MarshalJSON(); json.Unmarshal(text, &fields) != nil {
					t.Fatalf("%s is not JSON", text)
				}
				all[r.FileName()] = fields
			}
		}
	}
	return all
}

func TestRealRepodataSurvivesFieldForField(t *testing.T) {
	paths, _ := filepath.Glob(filepath.Join(realData(t), "*/*/repodata.json"))
	deeper, _ := filepath.Glob(filepath.Join(realData(t), "*/*/*/repodata.json"))
	if len(paths) == 0 {
		t.Fatal("found no repodata")
	}
	for _, path := range append(paths, deeper...) {
		got, want := throughShards(t, mustRead(t, Options{}, path)), loadPlainly(t, path)
		if len(got) != len(want) {
			t.Errorf("%s: %d of %d records", path, len(got), len(want))
		}
		for file, fields := range want {
			if !reflect.DeepEqual(got[file], fields) {
				t.Fatalf("%s: got %v\nwant %v", path, got[file], fields)
			}
		}
	}
}

func TestRealForeignShardsMatchTheirRepodata(t *testing.T) {
	dir := filepath.Join(realData(t), "foreign-shards", "linux-64")
	got, want := throughShards(t, mustRead(t, Options{}, filepath.Join(dir, indexFile))), loadPlainly(t, filepath.Join(dir, "repodata.json"))
	if len(got) == 0 || !reflect.DeepEqual(got, want) {
		t.Errorf("got %v\nwant %v", got, want)
	}
}

func BenchmarkRealRepodata(b *testing.B) {
	path := filepath.Join(realData(b), "conda-forge", "linux-64", "repodata.json")
	b.Run("ReadAndMarshal", func(b *testing.B) {
		for b.Loop() {
			for _, p := range packagesOf(b, mustRead(b, Options{}, path)) {
				p.Shards["linux-64"].Marshal()
			}
		}
	})
	b.Run("EncodingJSON", func(b *testing.B) {
		for b.Loop() {
			loadPlainly(b, path)
		}
	})
}
