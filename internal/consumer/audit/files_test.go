package audit_test

import (
	"bytes"
	"errors"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/consumer/audit"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
)

// fullChannel has every kind of file, and no superseded one.
func fullChannel(t *testing.T) *channel {
	c := newChannel(t)
	c.addArchive(100)
	c.patch(`{"packages.conda":{"app-1-0.conda":{"license":"MIT"}}}`)
	c.retract(release.Deprecate, "lib/1")
	c.rotate("root", "content")
	c.rotate("root")
	c.Root = c.read("tuf/top/2.root.json")
	must(upkeep.GC(t.Context(), c.Publisher, 0, false))
	return c
}

// Only tool has an archive.
func archivesFor(file string) func(*audit.Options) {
	return func(o *audit.Options) {
		if o.Archives = layout.IsArchive(file); o.Archives {
			o.Packages = []string{"tool"}
		}
	}
}

// flip changes one bit of what a file says.
func flip(file string, data []byte) []byte {
	if strings.HasSuffix(file, ".zst") {
		text := flip("", must(zst.Decompress(data, 1<<20)))
		return zst.Compress(text)
	}
	data = slices.Clone(data)
	data[len(data)/2] ^= 1
	return data
}

var harms = map[string]func(file string, data []byte) []byte{
	"deleted":   func(string, []byte) []byte { return nil },
	"altered":   flip,
	"cut short": func(_ string, data []byte) []byte { return data[:len(data)/2] },
}

func TestEveryFileIsChecked(t *testing.T) {
	c := fullChannel(t)
	expect(t, c.audit())
	files := c.files()
	for file, data := range files {
		for name, harm := range harms {
			isHints := strings.HasSuffix(file, "hints.msgpack.zst")
			if isHints && name != "cut short" {
				continue
			}
			c.write(file, harm(file, data))
			report := c.audit(archivesFor(file))
			c.write(file, data)
			if len(report.Findings) == 0 || errors.Is(report.Err(), fault.Verification) == isHints {
				t.Errorf("%s %s: %v", file, name, report.Findings)
			}
			for _, f := range report.Findings {
				if repo, _ := layout.RepoOfFile(file); f.File != file || f.Repair == "" || strings.HasPrefix(string(repo), "packages/") && repo != layout.Package(f.Package) {
					t.Errorf("%s %s, but found: %s", file, name, f)
				}
			}
		}
	}
}

var (
	variablePart = regexp.MustCompile(`[0-9a-f]{64}|packages/\w+|bin-\w+|linux-64|noarch`)
	versionPart  = regexp.MustCompile(`/\d+\.`)
)

func TestTheRepairRepairs(t *testing.T) {
	for _, harm := range []string{"deleted", "cut short"} {
		t.Run(harm, func(t *testing.T) {
			c := fullChannel(t)
			done := map[string]bool{}
			for more := true; more; {
				// A repair may sign new versions, so the files are listed again.
				files := c.files()
				names := slices.Sorted(maps.Keys(files))
				kindOf := func(file string) string {
					if role, _, ok := layout.Versioned(file); ok && role != "root" {
						file = versionPart.ReplaceAllString(file, "/")
					}
					return variablePart.ReplaceAllString(file, "")
				}
				i := slices.IndexFunc(names, func(file string) bool { return !done[kindOf(file)] })
				if more = i >= 0; !more || strings.HasSuffix(names[i], "hints.msgpack.zst") && harm == "deleted" {
					done[kindOf(names[max(i, 0)])] = true
					continue
				}
				file := names[i]
				done[kindOf(file)] = true
				c.write(file, harms[harm](file, files[file]))
				found := c.audit(archivesFor(file)).Findings[0]
				if err := c.repair(found); err != nil {
					t.Errorf("%s: %s: %v", found, found.Repair, err)
				}
				if left := c.audit(archivesFor(file)).Findings; len(left) > 0 {
					t.Errorf("%s: after %s: %v", found, found.Repair, left)
					c.write(file, files[file])
				}
				must(upkeep.GC(t.Context(), c.Publisher, 0, false))
			}
			if len(done) < 35 {
				t.Errorf("only %d kinds of file", len(done))
			}
		})
	}
}

func TestOneFailureHidesNoOther(t *testing.T) {
	c := newChannel(t)
	shard := c.shardFile("lib", linux)
	for _, file := range []string{"tuf/top/timestamp.json", "tuf/packages/lib/1.targets.json", shard, "tuf/catalog/bundle.msgpack.zst", "tuf/catalog/timestamp.json"} {
		c.write(file, nil)
	}
	c.write("noarch/repodata.json", bytes.Replace(c.read("noarch/repodata.json"), []byte(`"build":"0"`), []byte(`"build":"1"`), 1))
	c.Advance(8 * 24 * time.Hour)
	expect(t, c.audit(), "damage missing tuf/top/timestamp.json", "damage missing lib tuf/packages/lib/1.targets.json", "damage missing lib "+shard,
		"damage missing tuf/catalog/bundle.msgpack.zst", "damage missing tuf/catalog/timestamp.json", "damage altered base noarch/repodata.json",
		"expiry expired tuf/top/timestamp.json", "expiry expired app tuf/*/*/timestamp.json", "expiry expired lib tuf/*/*/timestamp.json", "expiry expired base tuf/*/*/timestamp.json")
}

func TestStrayFiles(t *testing.T) {
	c := newChannel(t)
	c.write("tuf/packages/app/2.root.json", c.read("tuf/packages/lib/1.root.json"))
	c.write("tuf/top/2.root.json", []byte{})
	report := c.audit()
	expect(t, report, "damage stray app tuf/packages/app/2.root.json", "damage stray tuf/top/2.root.json")
	check(c.repair(report.Findings[1]))
	expect(t, c.audit())

	c.write("win-64/repodata.json", c.read("linux-64/repodata.json"))
	c.write("osx-64/repodata_shards.msgpack.zst", c.read("linux-64/repodata_shards.msgpack.zst"))
	c.write("noarch/current_repodata.json", []byte("{}"))
	expect(t, c.audit(), "damage stray win-64/repodata.json", "damage stray osx-64/repodata_shards.msgpack.zst", "damage stray noarch/current_repodata.json")
}

func TestCopiesMustBeEqualEvenIfBothVerify(t *testing.T) {
	c := newChannel(t)
	c.rotate("root", "content")
	must(upkeep.GC(t.Context(), c.Publisher, 0, false))
	hasACopy := regexp.MustCompile(`(top|app)/(timestamp|\d+\.(root|bin-\w+))\.json$`)
	for file, data := range c.files() {
		if hasACopy.MatchString(file) {
			c.write(file, append(slices.Clip(data), '\n'))
			if report := c.audit(); len(report.Findings) != 1 || report.Findings[0].File != file || report.Counts[finding.Damage] != 1 {
				t.Errorf("%s: %v", file, report.Findings)
			}
			c.write(file, data)
		}
	}
}

func TestEveryPartOfABundleIsChecked(t *testing.T) {
	c := newChannel(t)
	c.rotate("root", "content")
	c.Root = c.read("tuf/top/2.root.json")
	other := must(bundle.Decode(c.read(layout.Package("lib").Bundle()), bundle.MaxSize))
	for _, repo := range []layout.Repo{layout.Top, layout.Package("app")} {
		good := c.read(repo.Bundle())
		for _, change := range []func(*bundle.Bundle){
			func(b *bundle.Bundle) {
				b.Roots[0] = bytes.Replace(b.Roots[0], []byte(`"expires":"2`), []byte(`"expires":"3`), 1)
			},
			func(b *bundle.Bundle) { b.Roots[1] = other.Roots[1] },
			func(b *bundle.Bundle) { slices.Reverse(b.Roots) },
			func(b *bundle.Bundle) { b.Timestamp = other.Timestamp },
			func(b *bundle.Bundle) { b.Snapshot = other.Snapshot },
			func(b *bundle.Bundle) { b.Targets = other.Targets },
		} {
			b := must(bundle.Decode(good, bundle.MaxSize))
			change(&b)
			c.write(repo.Bundle(), b.Encode())
			expect(t, c.audit(), "damage altered *"+repo.Bundle())
		}
		c.write(repo.Bundle(), good)
	}
}

func TestNormalStatesAreClean(t *testing.T) {
	c := newChannel(t)
	c.retract(release.Remove, "app")
	for _, role := range rekey.Roles {
		c.rotate(role)
		expect(t, c.audit())
		c.revoke(role)
		expect(t, c.audit())
	}
	c.changeKeys(rekey.Request{Bins: 8})
	report := c.audit()
	expect(t, report)
	if got := report.Checked; got.Bins != 8 || got.Packages != 3 || got.Shards != 2 || got.Records != 3 {
		t.Errorf("%+v", got)
	}
}

func TestExpiry(t *testing.T) {
	c := newChannel(t)
	report := c.audit(func(o *audit.Options) { o.At = o.At.AddDate(2, 0, 0) })
	repairs := map[string]int{}
	for _, f := range report.Findings {
		repairs[f.Repair]++
	}
	// Five repos of four roles, and four bins.
	if want := map[string]int{"tufshard renew": 22, "tufshard ceremony start --extend": 2}; !maps.Equal(repairs, want) || fault.ExitCode(report.Err()) != 4 {
		t.Errorf("repairs %v, error %v", repairs, report.Err())
	}
	c.Advance(100 * 24 * time.Hour)
	check(c.repair(c.audit().Findings[0]))
	expect(t, c.audit())
}
