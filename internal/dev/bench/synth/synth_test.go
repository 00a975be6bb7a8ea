package synth

import (
	"encoding/json/v2"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"

	"github.com/tufshard/tufshard/internal/base/layout"
)

func TestNamesAreLegalAndDistinct(t *testing.T) {
	seen := map[string]bool{}
	for i := range 300_000 {
		name := Name(i)
		if err := layout.CheckName(name); err != nil || seen[name] {
			t.Fatalf("%d: %s, %v", i, name, err)
		}
		seen[name] = true
	}
}

func TestShape(t *testing.T) {
	config := Config{Seed: 1}
	counts, files, size := map[string]int{}, map[string]bool{}, 0
	for record := range config.generated(1000, 33_000) {
		text, _ := json.Marshal(record)
		size += len(text) + len(record.FileName())
		counts[record.Name]++
		files[record.Subdir+"/"+record.FileName()] = true
	}
	sorted := slices.Sorted(maps.Values(counts))
	if len(counts) != 1000 || len(files) != 33_000 || sorted[500] > 16 || sorted[999] < 500 {
		t.Errorf("%d names, %d files, median %d, most %d", len(counts), len(files), sorted[500], sorted[999])
	}
	if mean := size / len(files); mean < 450 || mean > 650 {
		t.Errorf("a record has %d bytes", mean)
	}
	if release := config.Release(7, 0); release.Name != Name(7) || files[release.Subdir+"/"+release.FileName()] {
		t.Errorf("not a new build: %v", release)
	}
}

func TestRealRecordsAreMixedIn(t *testing.T) {
	realDir := t.TempDir()
	record := Record{Name: "real", Version: "1", Build: "0", Subdir: "osx-arm64"}
	if err := WriteRecords(realDir, record); err != nil {
		t.Fatal(err)
	}
	generate := func(seed uint64) realChannel {
		dir := t.TempDir()
		if err := (Config{Seed: seed, Names: 20, Records: 90, Real: realDir}).WriteChannel(dir); err != nil {
			t.Fatal(err)
		}
		channel, err := readChannel(dir)
		if err != nil {
			t.Fatal(err)
		}
		return channel
	}
	channel := generate(1)
	if len(channel.names) != 20 || channel.records != 90 || channel.subdirs["osx-arm64"].Conda[record.FileName()] == nil {
		t.Errorf("%d names, %d records", len(channel.names), channel.records)
	}
	if !reflect.DeepEqual(channel, generate(1)) || reflect.DeepEqual(channel, generate(2)) {
		t.Error("the seed does not decide the channel")
	}
}

func TestArchives(t *testing.T) {
	dir := t.TempDir()
	if err := (Config{Names: 3, Records: 7}).WriteArchives(dir); err != nil {
		t.Fatal(err)
	}
	files, _ := filepath.Glob(filepath.Join(dir, "*", "*.conda"))
	if len(files) != 7 {
		t.Fatalf("wrote %v", files)
	}
	if data, _ := os.ReadFile(files[0]); string(data[:2]) != "PK" {
		t.Error("not a zip file")
	}
}
