//go:build interop

package interop

import (
	"bytes"
	"cmp"
	"encoding/json/v2"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/conda/matchspec"
)

type specRecord struct {
	Name        string `json:"name"`
	Version     string `json:"version"`
	Build       string `json:"build"`
	BuildNumber uint64 `json:"build_number"`
}

// specCorpus is what both implementations are asked about.
type specCorpus struct {
	Versions []string     `json:"versions"`
	Specs    []string     `json:"specs"`
	Records  []specRecord `json:"records"`
}

type specVerdicts struct {
	Ranks          []int             `json:"ranks"`
	Names          []string          `json:"names"`
	Constraints    []string          `json:"constraints"`
	VersionMatches map[string]string `json:"version_matches"`
	RecordMatches  []string          `json:"record_matches"`
}

func TestInteropMatchSpecOnMadeUpSpecs(t *testing.T) {
	t.Parallel()
	var corpus specCorpus
	for _, stem := range []string{"0", "1", "1.0", "1.1", "1.1.0", "1.01.2", "1.10", "1_1", "2!1.1", "20240101120000"} {
		for suffix := range strings.SplitSeq(" a a0 A1 b2 rc1 .rc1 dev .dev1 post1 .post1 _ .0 .1 a.1 +1 +x.2", " ") {
			corpus.Versions = append(corpus.Versions, stem+suffix)
		}
	}
	for i, version := range corpus.Versions {
		corpus.Records = append(corpus.Records, specRecord{"p", version, []string{"py_0", "h1_1", "py3_2"}[i%3], uint64(i % 3)})
		for _, form := range []string{"p V", "p==V", "p=V", "p !=V", "p <V", "p<=V", "p >V", "p >=V", "p ~=V", "p V.*", "p !=V.*", "p >=V.*",
			"p V py*", "p=V=h1_1", "p >=1,<V|(>2,!=V) *_2", "p[version='>=V',build_number='>0']", "p[version='<V',build='^py.*$']"} {
			if !strings.HasSuffix(version, "_") || !strings.Contains(form, "V.") {
				corpus.Specs = append(corpus.Specs, strings.ReplaceAll(form, "V", version))
			}
		}
	}
	compareSpecsWithRattler(t, corpus)
}

func TestInteropMatchSpecOnRealData(t *testing.T) {
	t.Parallel()
	folder := os.Getenv("TUFSHARD_TEST_DATA")
	if folder == "" {
		t.Skip("TUFSHARD_TEST_DATA is not set")
	}
	found := specFindings{map[string]bool{}, map[string]bool{}, map[specRecord]bool{}}
	err := filepath.WalkDir(folder, func(path string, _ fs.DirEntry, err error) error {
		if err != nil || filepath.Ext(path) != ".json" {
			return err
		}
		data, err := os.ReadFile(path)
		var document any
		if err == nil && len(data) > 0 {
			err = json.Unmarshal(data, &document)
		}
		found.collect(document, false)
		return err
	})
	if err != nil || len(found.specs) == 0 {
		t.Fatalf("found %d dependencies in %s: %v", len(found.specs), folder, err)
	}
	compareSpecsWithRattler(t, specCorpus{
		slices.Sorted(maps.Keys(found.versions)), slices.Sorted(maps.Keys(found.specs)), slices.Collect(maps.Keys(found.records)),
	})
}

type specFindings struct {
	versions, specs map[string]bool
	records         map[specRecord]bool
}

// collect finds records and dependencies in any layout of repodata or patches.
func (f specFindings) collect(value any, isDependency bool) {
	switch value := value.(type) {
	case string:
		if isDependency {
			f.specs[value] = true
		}
	case []any:
		for _, item := range value {
			f.collect(item, isDependency)
		}
	case map[string]any:
		if version, ok := value["version"].(string); ok {
			name, _ := value["name"].(string)
			build, _ := value["build"].(string)
			number, _ := value["build_number"].(float64)
			f.versions[version], f.records[specRecord{name, version, build, uint64(number)}] = true, true
		}
		for key, member := range value {
			f.collect(member, isDependency || slices.Contains([]string{"depends", "constrains", "extra_depends", "run_exports"}, key))
		}
	}
}

func askRattlerAboutSpecs(t *testing.T, corpus specCorpus) (verdicts specVerdicts) {
	question, err := json.Marshal(corpus)
	if err != nil {
		t.Fatal(err)
	}
	peer := exec.CommandContext(t.Context(), cmp.Or(os.Getenv("TUFSHARD_TEST_PYTHON"), "python3"), "testdata/matchspec_peer.py")
	peer.Stdin, peer.Stderr = bytes.NewReader(question), t.Output()
	answer, err := peer.Output()
	if err == nil {
		err = json.Unmarshal(answer, &verdicts)
	}
	if err != nil {
		t.Fatalf("py-rattler: %v", err)
	}
	return verdicts
}

// compareSpecsWithRattler tries every pair of versions, every spec on every
// version, and every spec on every record of its name.
func compareSpecsWithRattler(t *testing.T, corpus specCorpus) {
	peer := askRattlerAboutSpecs(t, corpus)
	versions := compareOrderWithRattler(t, corpus.Versions, peer.Ranks)
	byName := map[string][]matchspec.Package{}
	for _, r := range corpus.Records {
		byName[r.Name] = append(byName[r.Name], matchspec.Package{Name: r.Name, Version: r.Version, Build: r.Build, BuildNumber: r.BuildNumber})
	}
	for i, text := range corpus.Specs {
		spec, err := matchspec.Parse(text)
		if err != nil {
			t.Error(err)
			continue
		}
		if name, _ := spec.Name(); name != peer.Names[i] {
			t.Errorf("%q names %s, and for rattler %s", text, name, peer.Names[i])
		}
		want := peer.VersionMatches[peer.Constraints[i]]
		for j, version := range versions {
			if got := spec.MatchesVersion(version); got != (want == "" || want[j] == '1') {
				t.Errorf("%q on version %s is %v, unlike for rattler", text, version, got)
				break
			}
		}
		for j, record := range byName[peer.Names[i]] {
			if got := spec.Matches(&record); got != (peer.RecordMatches[i][j] == '1') {
				t.Errorf("%q on %s %s is %v, unlike for rattler", text, record.Version, record.Build, got)
				break
			}
		}
	}
	t.Logf("compared %d specs, %d versions and %d records", len(corpus.Specs), len(versions), len(corpus.Records))
}

func compareOrderWithRattler(t *testing.T, texts []string, ranks []int) (versions []matchspec.Version) {
	for i, text := range texts {
		version, err := matchspec.ParseVersion(text)
		if err != nil {
			t.Fatal(err)
		}
		versions = append(versions, version)
		for j, other := range versions {
			if got := version.Compare(other); got != cmp.Compare(ranks[i], ranks[j]) {
				t.Fatalf("%s compared with %s is %d, unlike for rattler", version, other, got)
			}
		}
	}
	return versions
}
