package layout

import (
	"strings"
	"testing"
)

func TestPaths(t *testing.T) {
	sum := [32]byte{0xab}
	hash := "ab" + strings.Repeat("0", 62)
	for _, c := range []struct {
		got, want string
		immutable bool
	}{
		{Shard("linux-64", sum), "linux-64/shards/" + hash + ".msgpack.zst", true},
		{Source("noarch", sum), "noarch/sources/" + hash + ".msgpack.zst", true},
		{Package("root").Anchor(sum), "tuf/packages/root/" + hash + ".root.json", true},
		{Description(sum), "tuf/" + hash + ".channel.json", true},
		{Compressed(Top.Role("bin-0f", 12)), "tuf/top/12.bin-0f.json.zst", true},
		{Catalog.Role("targets", 1), "tuf/catalog/1.targets.json", true},
		{Package("1.root.json").Timestamp(), "tuf/packages/1.root.json/timestamp.json", false},
		{Top.Bundle(), "tuf/top/bundle.msgpack.zst", false},
		{Index("noarch"), "noarch/repodata_shards.msgpack.zst", false},
		{Archive("noarch", hash+".1-1-0.conda"), "noarch/" + hash + ".1-1-0.conda", false},
	} {
		if c.got != c.want || Immutable(c.got) != c.immutable {
			t.Errorf("got %s (immutable %v), want %s (%v)", c.got, Immutable(c.got), c.want, c.immutable)
		}
	}
}

func TestChecks(t *testing.T) {
	anchor := func(target string) bool { _, ok := RepoOfAnchor(target); return ok }
	passes := func(check func(string) error) func(string) bool {
		return func(s string) bool { return check(s) == nil }
	}
	for _, c := range []struct {
		legal     func(string) bool
		good, bad []string
	}{
		{passes(CheckName), []string{"a", "_x", "7z", "r-a.b_c", "nul", "foo_", strings.Repeat("a", 64)},
			[]string{"", "__glibc", "..", "-a", "A", "a/b", "a--b", "é", strings.Repeat("a", 65)}},
		{passes(CheckSubdir), []string{"noarch", "linux-64", "emscripten-wasm32"},
			[]string{"", "tuf", "linux-", "a-b-c", "../a-b", "Linux-64", "a-" + strings.Repeat("b", 31)}},
		{passes(CheckFileName), []string{"a-1!2+x-0.conda", "A.tar.bz2", "six-1-0.whl"},
			[]string{"", "../a.conda", `a\b.conda`, "c:a.conda", "a\n.conda", "shards", "repodata.JSON", "\xff.conda"}},
		{anchor, []string{"catalog/root.json", "packages/a/root.json"},
			[]string{"top/root.json", "packages/../root.json", "channel.json"}},
	} {
		for _, s := range c.good {
			if !c.legal(s) {
				t.Errorf("%q was refused", s)
			}
		}
		for _, s := range c.bad {
			if c.legal(s) {
				t.Errorf("%q was accepted", s)
			}
		}
	}
}
