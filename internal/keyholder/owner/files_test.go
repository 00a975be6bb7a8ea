package owner_test

import (
	"archive/zip"
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// releaseOf signs files, given by target path, as an owner's own tool might. alter may be nil.
func releaseOf(files map[string][]byte, alter func(*subrepo.Target)) (release owner.Release) {
	repo, targets := signedRepo(repoName, 1), map[string]subrepo.Target{}
	for path, file := range files {
		target := subrepo.NewTarget(file)
		if path != layout.SourceTarget("noarch") {
			target.Custom = []byte(`{"depends":["python"]}`)
		}
		if alter != nil {
			alter(&target)
		}
		targets[path], release.Files = target, append(release.Files, file)
	}
	check(repo.SignTargets(targets, now, key(1)))
	release.Roots, release.Targets = []string{string(repo.Root().Data)}, string(repo.Targets.Data)
	return release
}

func fileOf(s shard.Shard) []byte { return zst.Compress(s.Marshal()) }

func TestTargetsMustSayAllThatIsTrueAndNothingElse(t *testing.T) {
	type files = map[string][]byte
	shardPath, sourcePath, good := layout.ShardTarget("noarch"), layout.SourceTarget("noarch"), fileOf(shardOf("a", "1"))
	inSubdirs := func(n int) files {
		all := files{}
		for i := range n {
			all[layout.ShardTarget(fmt.Sprint("linux-", i))] = good
		}
		return all
	}
	if shards, err := must(releaseOf(inSubdirs(64), nil).Read()).Shards(); len(shards) != 64 || err != nil {
		t.Errorf("%d shards, %v", len(shards), err)
	}
	for _, c := range []struct {
		want  string
		files files
		alter func(*subrepo.Target)
	}{
		{"more than 64 subdirs", inSubdirs(65), nil},
		{"a record of b, not of a", files{shardPath: fileOf(shardOf("b", "1"))}, nil},
		{"foreign target", files{shardPath: good, "noarch/repodata.json": good}, nil},
		{"foreign target", files{sourcePath: good}, nil},
		{"is not true", files{shardPath: good}, func(t *subrepo.Target) { t.Length++ }},
		{"is not true", files{shardPath: good}, func(t *subrepo.Target) { t.Custom = []byte(`{"depends":[]}`) }},
		{"is missing", files{shardPath: good}, func(t *subrepo.Target) { t.SHA256[0]++ }},
		{"invalid shard", files{shardPath: []byte("text")}, nil},
		{"canonical form", files{shardPath: zst.Compress([]byte("\x83\xa7removed\x91\xaba-1-0.conda\xa8packages\x80\xaepackages.conda\x80"))}, nil},
		{"canonical form", files{shardPath: slices.Concat(zst.Compress(nil), good)}, nil},
		{"it is empty", files{shardPath: fileOf(shard.Shard{})}, nil},
		{"nothing is deprecated", files{shardPath: good, sourcePath: good}, nil},
		{"not its source less", files{shardPath: good, sourcePath: fileOf(shardOf("a", "1", "2"))}, nil},
	} {
		wantError(t, errOf(must(releaseOf(c.files, c.alter).Read()).Shards()), c.want)
	}
}

func TestRolesMustBeOfOnePackage(t *testing.T) {
	good := releaseOf(nil, nil)
	chain, top := signedRepo(repoName, 3), signedRepo("id/top", 1)
	other := signedRepo("id/packages/b", 1)
	check(top.SignTargets(nil, now, key(1)))
	for _, c := range []struct {
		want    string
		roots   []string
		targets string
	}{
		{"must have 1 to", nil, good.Targets},
		{"must have 1 to", slices.Repeat(good.Roots, trust.MaxNewRoots+1), good.Targets},
		{"not consecutive", []string{good.Roots[0], string(chain.Root().Data)}, good.Targets},
		{`root 1 is of "id/packages/b"`, []string{string(other.Root().Data)}, good.Targets},
		{"not the repo of a package", []string{string(top.Root().Data)}, string(top.Targets.Data)},
		{"does not write", good.Roots, good.Targets + " "},
	} {
		wantError(t, errOf(owner.Release{Roots: c.roots, Targets: c.targets}.Read()), c.want)
	}
}

func TestSubmissionsAreRefused(t *testing.T) {
	var good bytes.Buffer
	check(owner.WriteSubmission(&good, releaseOf(nil, nil), nil))
	manifest := must(zip.NewReader(bytes.NewReader(good.Bytes()), int64(good.Len()))).File[0]
	write := func(withManifest bool, name string, content []byte) string {
		var data bytes.Buffer
		out := zip.NewWriter(&data)
		if withManifest {
			check(out.Copy(manifest))
		}
		must(must(out.Create(name)).Write(content))
		check(out.Close())
		path := filepath.Join(t.TempDir(), "renamed.zip")
		check(os.WriteFile(path, data.Bytes(), 0o600))
		return path
	}
	if !owner.IsSubmission(write(true, "noarch/a-1-0.conda", nil)) || owner.IsSubmission(write(false, "noarch/a-1-0.conda", nil)) {
		t.Error("a submission is not known by its first entry")
	}
	for want, path := range map[string]string{
		"does not begin with":  write(false, "noarch/a-1-0.conda", nil),
		"larger than the file": write(true, "noarch/a-1-0.conda", make([]byte, 1<<20)),
		"illegal subdir":       write(true, "../a-1-0.conda", nil),
		"illegal file name":    write(true, "noarch/../a-1-0.conda", nil),
		"upgrade tufshard":     write(false, manifest.Name, []byte(`{"tufshard_submission":2}`)),
	} {
		wantBadInput(t, errOf(owner.ReadSubmission(path)), want)
	}
}

func TestHandovers(t *testing.T) {
	path := filepath.Join(t.TempDir(), "handover.json")
	rootOf := func(name string) *strict.Root { return new(must(strict.ReadRoot(signedRepo(name, 1).Roots[0].Data))) }
	h := handover()
	check(h.Write(path))
	h.Root, h.Owned, h.TargetsVersion = rootOf(repoName), true, 7
	check(h.Write(path))
	got := must(owner.ReadHandover(path))
	if got.Repo != h.Repo || got.Freshness.ID() != h.Freshness.ID() || !got.Owned || got.TargetsVersion != 7 ||
		!got.Root.Same(h.Root.Role) || !bytes.Equal(got.Sources["noarch"].Marshal(), h.Sources["noarch"].Marshal()) {
		t.Errorf("got %+v", got)
	}
	check(os.WriteFile(path, []byte("a key"), 0o600))
	wantBadInput(t, h.Write(path), "never overwritten")

	for _, c := range []struct {
		want  string
		alter func(*owner.Handover)
	}{
		{"not the repo of a package", func(h *owner.Handover) { h.Repo = "id/catalog" }},
		{"not valid TUF", func(h *owner.Handover) { h.Owned = true }},
		{"inconsistent", func(h *owner.Handover) { h.Root = rootOf("id/packages/b") }},
		{"inconsistent", func(h *owner.Handover) { h.TargetsVersion = -1 }},
		{"inconsistent", func(h *owner.Handover) {
			for i := range 64 {
				h.Sources[fmt.Sprint("linux-", i)] = shard.Shard{}
			}
		}},
		{"a record of b", func(h *owner.Handover) { h.Sources["noarch"] = shardOf("b", "1") }},
		{"illegal subdir", func(h *owner.Handover) { h.Sources[".."] = shard.Shard{} }},
	} {
		h := handover()
		c.alter(&h)
		check(os.Remove(path))
		check(h.Write(path))
		wantBadInput(t, errOf(owner.ReadHandover(path)), c.want)
	}
}
