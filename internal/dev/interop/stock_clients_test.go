//go:build interop

package interop

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/theupdateframework/go-tuf/v2/metadata/config"
	"github.com/theupdateframework/go-tuf/v2/metadata/updater"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/subrepo/shard"
)

func TestInteropStockClients(t *testing.T) {
	t.Parallel()
	testStockClients(t, "../../../testdata/channel", "webapp")
}

func TestInteropStockClientsOnRealData(t *testing.T) {
	t.Parallel()
	data := os.Getenv("TUFSHARD_TEST_DATA")
	if data == "" {
		t.Skip("TUFSHARD_TEST_DATA is not set")
	}
	testStockClients(t, filepath.Join(data, "conda-forge"), "jupyterlab")
}

// testStockClients needs the name of a noarch package.
func testStockClients(t *testing.T, input, name string) {
	c := hostChannel(t, input)
	t.Run("py-rattler", func(t *testing.T) { testRattlerSolves(t, c, input, name) })
	for peer, walk := range map[string]tufWalk{
		"python-tuf": scriptedWalk(peerProgram(t, "TUFSHARD_TEST_PYTHON"), "testdata/walk_python_tuf.py"),
		"tuf-js":     scriptedWalk("node", "testdata/walk_tuf_js.cjs"),
		"go-tuf":     goTUFWalk,
	} {
		t.Run(peer, func(t *testing.T) { testWalk(t, c, name, walk) })
	}
}

// tufWalk goes from root.json to a name's noarch shard, and returns the file.
type tufWalk func(t *testing.T, c *hostedChannel, name string) (string, error)

func scriptedWalk(program, script string) tufWalk {
	return func(t *testing.T, c *hostedChannel, name string) (string, error) {
		return programOutput(t, program, script, c.url, c.root(), t.TempDir(), name, layout.Noarch)
	}
}

func goTUFWalk(t *testing.T, c *hostedChannel, name string) (string, error) {
	repo := layout.Package(name)
	anchor, err := goTUFDownload(t, c.root(), c.url+"/"+layout.Top.Dir(), c.url+"/"+layout.TUFDir, repo.AnchorTarget())
	if err != nil {
		return "", err
	}
	return goTUFDownload(t, anchor, c.url+"/"+repo.Dir(), c.url, layout.ShardTarget(layout.Noarch))
}

func goTUFDownload(t *testing.T, rootFile, metadataURL, targetsURL, target string) (string, error) {
	settings, err := config.New(metadataURL, mustReadFile(t, rootFile))
	if err != nil {
		return "", err
	}
	settings.RemoteTargetsURL, settings.LocalMetadataDir, settings.LocalTargetsDir = targetsURL, t.TempDir(), t.TempDir()
	client, err := updater.New(settings)
	if err != nil {
		return "", err
	}
	info, err := client.GetTargetInfo(target)
	if err != nil {
		return "", err
	}
	file, _, err := client.DownloadTarget(info, "", "")
	return file, err
}

func mustReadFile(t *testing.T, file string) []byte {
	t.Helper()
	data, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

// testWalk wants the very shard that the CEP 16 index names, and no altered one.
func testWalk(t *testing.T, c *hostedChannel, name string, walk tufWalk) {
	index, err := shard.DecodeIndex(mustReadFile(t, c.file(layout.Index(layout.Noarch))))
	i := slices.IndexFunc(index.Shards, func(e shard.Entry) bool { return e.Name == name })
	if i < 0 {
		t.Fatalf("the index lacks %s: %v", name, err)
	}
	published := c.file(layout.Shard(layout.Noarch, index.Shards[i].SHA256))
	want := mustReadFile(t, published)
	got, err := walk(t, c, name)
	if err != nil {
		t.Fatal(err)
	}
	if !bytes.Equal(mustReadFile(t, got), want) {
		t.Fatal("it reached another shard than the index names")
	}

	overwrite := func(data []byte) {
		if err := os.WriteFile(published, data, 0o644); err != nil {
			t.Fatal(err)
		}
	}
	defer overwrite(want)
	overwrite(append([]byte("evil"), want[4:]...))
	if _, err := walk(t, c, name); err == nil || !strings.Contains(err.Error(), "hash") {
		t.Errorf("an altered shard: %v", err)
	}
}

// testRattlerSolves wants one solution from the input, the shards and `fetch --output`.
func testRattlerSolves(t *testing.T, c *hostedChannel, input, name string) {
	solve := func(channel string) string {
		return mustOutput(t, peerProgram(t, "TUFSHARD_TEST_PYTHON"), "testdata/solve_rattler.py", channel, t.TempDir(), name)
	}
	input, err := filepath.Abs(input)
	if err != nil {
		t.Fatal(err)
	}
	want := solve(input)
	if !strings.Contains("\n"+want, "\n"+name+"-") || strings.Count(want, "\n") < 3 {
		t.Fatalf("the input solves to:\n%s", want)
	}

	c.takeRequests()
	if got := solve(c.url); got != want {
		t.Errorf("from the shards:\n%s\nwant:\n%s", got, want)
	}
	// It would fall back to repodata.json without a word.
	requests := strings.Join(c.takeRequests(), "\n")
	if strings.Contains(requests, "repodata.json") || strings.Count(requests, "/shards/") <= strings.Count(want, "\n") {
		t.Errorf("it did not solve from the shards:\n%s", requests)
	}

	output := filepath.Join(t.TempDir(), "output")
	c.tufshard(t, "fetch", "--channel", c.url, "--root", c.root(), "--cache", t.TempDir(), "--subdir", "linux-64", "--output", output, name)
	if got := solve(output); got != want {
		t.Errorf("from fetch --output:\n%s\nwant:\n%s", got, want)
	}
}
