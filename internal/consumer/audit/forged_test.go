package audit_test

import (
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/subrepo/shard"
	"github.com/tufshard/tufshard/toplevel"
)

// forgery is a repo opened with the channel's online secrets, behind the ledger's back.
type forgery struct {
	subrepo.Repo
	c       *channel
	path    layout.Repo
	targets map[string]subrepo.Target
}

func roleOf[T role.Root | role.Timestamp | role.Snapshot | role.Targets](data []byte) subrepo.Role {
	role := must(role.Decode[T](data))
	return subrepo.Role{Version: role.Version, Expires: role.Expires, Data: data}
}

func (c *channel) open(path layout.Repo) *forgery {
	b := must(bundle.Decode(c.read(path.Bundle()), bundle.MaxSize))
	targets := must(role.Decode[role.Targets](b.Targets))
	f := &forgery{c: c, path: path, targets: map[string]subrepo.Target{}, Repo: subrepo.Repo{
		Name: targets.Repo, Timestamp: roleOf[role.Timestamp](b.Timestamp), Snapshot: roleOf[role.Snapshot](b.Snapshot), Targets: roleOf[role.Targets](b.Targets),
	}}
	for _, root := range b.Roots {
		f.Roots = append(f.Roots, roleOf[role.Root](root))
	}
	for name, t := range targets.Signed.Targets {
		target := subrepo.Target{Length: t.Length, SHA256: must(role.SHA256Of(t))}
		if t.Custom != nil {
			target.Custom = *t.Custom
		}
		f.targets[name] = target
	}
	return f
}

func (c *channel) shardFile(name, subdir string) string {
	return c.open(layout.Package(name)).file(layout.ShardTarget(subdir))
}

func (f *forgery) file(target string) string { return layout.Hashed(target, f.targets[target].SHA256) }

func (f *forgery) key(role keys.Role) *keys.Signer {
	return must(keyring.NewOnline(f.c.Config).All(f.c.t.Context(), role))[0].Derive(role, f.Name)
}

func (f *forgery) set(name string, data, custom []byte) {
	target := subrepo.NewTarget(data)
	target.Custom = custom
	f.targets[name] = target
	f.c.write(f.file(name), data)
}

func (f *forgery) sign() {
	expires := f.c.Now().Add(time.Hour)
	check(f.SignTargets(f.targets, expires, f.key(keys.Content)))
	check(f.SignSnapshot(expires, f.key(keys.Freshness)))
	f.store()
}

func (f *forgery) store() {
	check(f.SignTimestamp(f.c.Now().Add(time.Hour), f.key(keys.Freshness)))
	f.c.write(f.path.Role("root", f.Root().Version), f.Root().Data)
	f.c.write(f.path.Role("targets", f.Targets.Version), f.Targets.Data)
	f.c.write(f.path.Role("snapshot", f.Snapshot.Version), f.Snapshot.Data)
	f.c.write(f.path.Timestamp(), f.Timestamp.Data)
	f.c.write(f.path.Bundle(), f.Bundle())
}

// forgeBin signs the bin of one target again, after a change.
func (c *channel) forgeBin(target string, change func(*role.Targets)) {
	f := c.open(layout.Top)
	name := toplevel.Bins{Prefix: "bin", Count: 4}.For(target)
	version := must(role.Decode[role.Snapshot](f.Snapshot.Data)).Signed.Meta[name+".json"].Version
	bin := must(role.Decode[role.Targets](c.read(layout.Top.Role(name, version)))).Signed
	bin.Version++
	change(bin)
	data := must(role.Sign(bin, f.key(keys.Registrar)))
	c.write(layout.Top.Role(name, bin.Version), data)
	c.write(layout.Compressed(layout.Top.Role(name, bin.Version)), zst.Compress(data))
	check((*toplevel.Repo)(&f.Repo).SignSnapshot(map[string]int64{name: bin.Version}, c.Now().Add(time.Hour), f.key(keys.Freshness)))
	f.store()
}

// forgeIndex signs and serves another index for linux-64, with empty updates.
func (c *channel) forgeIndex(change func(*shard.Index), after ...func(*forgery)) {
	f := c.open(layout.Catalog)
	index := must(shard.DecodeIndex(c.read(layout.Index(linux))))
	change(&index)
	digest := sha256.Sum256(index.Marshal())
	f.set(layout.Index(linux), zst.Compress(index.Marshal()), must(role.EncodeCustom(role.IndexCustom{CreatedAt: index.Info.CreatedAt, Digest: hex.EncodeToString(digest[:])})))
	for _, name := range []string{layout.DailyIndex(linux), layout.WeeklyIndex(linux)} {
		f.set(name, zst.Compress(shard.Index{Info: index.Info}.Marshal()), f.targets[name].Custom)
	}
	for _, apply := range after {
		apply(f)
	}
	f.sign()
	for _, name := range []string{layout.Index(linux), layout.DailyIndex(linux), layout.WeeklyIndex(linux)} {
		c.write(name, c.read(f.file(name)))
	}
}

func shardOf(name, fields string) []byte {
	r := must(shard.ParseRecord(name+"-1-0.conda", []byte(`{"name":"`+name+`","version":"1","build":"0","build_number":0,"sha256":"`+strings.Repeat("0", 64)+`"`+fields+`}`)))
	return zst.Compress(shard.Shard{Records: []shard.Record{r}}.Marshal())
}

func noRepodata(o *publish.InitOptions) { o.Config.RepodataJSON = false }

func TestSignedButWrong(t *testing.T) {
	c := newChannel(t, noRepodata)
	c.patch(`{"packages.conda":{"app-1-0.conda":{"license":"MIT"}}}`)
	good := c.files()
	app, target, noDepends := layout.Package("app"), layout.ShardTarget(linux), []byte(`{"depends":[]}`)
	forge := func(change func(*forgery)) func() {
		return func() {
			f := c.open(app)
			change(f)
			f.sign()
			c.forgeIndex(func(x *shard.Index) { x.Shards[0].SHA256 = f.targets[target].SHA256 })
		}
	}
	replaceShard := func(data []byte) func() {
		return forge(func(f *forgery) { f.set(target, data, noDepends); delete(f.targets, layout.SourceTarget(linux)) })
	}
	same := func(*shard.Index) {}
	const inShard, inTargets, inIndex, inBin = "damage inconsistent app linux-64/shards/*", "damage inconsistent app tuf/packages/app/*.targets.json",
		"damage inconsistent linux-64/*.repodata_shards*", "damage inconsistent tuf/top/*.bin-*.json"
	for name, test := range map[string]struct {
		forge func()
		want  string
	}{
		"wrong depends":        {forge(func(f *forgery) { f.set(target, c.read(f.file(target)), noDepends) }), inTargets},
		"another name":         {replaceShard(shardOf("lib", "")), inShard},
		"no shard":             {replaceShard(zst.Compress([]byte("text"))), inShard},
		"patch not applied":    {replaceShard(shardOf("app", "")), inShard},
		"not from its source":  {forge(func(f *forgery) { f.set(layout.SourceTarget(linux), shardOf("app", ""), nil) }), inShard},
		"source with no shard": {forge(func(f *forgery) { f.set(layout.SourceTarget(noarch), shardOf("app", ""), nil) }), inTargets},
		"endless shard":        {forge(func(f *forgery) { f.targets[layout.ShardTarget(noarch)] = subrepo.Target{Length: 1 << 40} }), inTargets},
		"unknown target":       {forge(func(f *forgery) { f.targets["../x"] = subrepo.Target{} }), "hint unchecked app tuf/*/*/*.targets.json"},
		"shard that the package never signed": {func() {
			data := shardOf("app", "")
			c.write(layout.Shard(linux, sha256.Sum256(data)), data)
			c.forgeIndex(func(x *shard.Index) { x.Shards[0].SHA256 = sha256.Sum256(data) })
		}, "damage inconsistent app linux-64/*.repodata_shards.*"},
		"package with no anchor": {func() {
			c.forgeIndex(func(x *shard.Index) { x.Shards = append(x.Shards, shard.Entry{Name: "zzz", SHA256: [32]byte{1}}) })
		}, "damage inconsistent zzz linux-64/*.repodata_shards.*"},
		"shards elsewhere":   {func() { c.forgeIndex(func(x *shard.Index) { x.Info.ShardsBaseURL = "./other/" }) }, inIndex},
		"archives elsewhere": {func() { c.forgeIndex(func(x *shard.Index) { x.Info.BaseURL = "./other/" }) }, "hint behind linux-64/repodata_shards.*"},
		"wrong digest": {func() {
			c.forgeIndex(same, func(f *forgery) {
				name := layout.Index(linux)
				f.set(name, c.read(f.file(name)), []byte(strings.Replace(string(f.targets[name].Custom), `"digest":"`, `"digest":"0`, 1)))
			})
		}, inIndex},
		"daily file says more": {func() {
			c.forgeIndex(same, func(f *forgery) {
				name := layout.DailyIndex(linux)
				update := must(shard.DecodeIndex(c.read(f.file(name))))
				update.Shards = []shard.Entry{{Name: "app", Gone: true}}
				f.set(name, zst.Compress(update.Marshal()), f.targets[name].Custom)
			})
		}, inIndex},
		"anchor in the wrong bin": {func() {
			c.forgeBin(app.AnchorTarget(), func(bin *role.Targets) {
				for _, name := range []string{"a", "b", "c", "d", "e"} {
					if bins, path := (toplevel.Bins{Prefix: "bin", Count: 4}), layout.Package(name).AnchorTarget(); bins.For(path) != bins.For(app.AnchorTarget()) {
						bin.Targets[path] = bin.Targets[app.AnchorTarget()]
						return
					}
				}
			})
		}, inBin},
		"no description": {func() {
			c.forgeBin(layout.DescriptionTarget, func(bin *role.Targets) { delete(bin.Targets, layout.DescriptionTarget) })
		}, inBin},
		"description and its copy differ": {func() {
			c.forgeBin(layout.DescriptionTarget, func(bin *role.Targets) {
				custom := bin.Targets[layout.DescriptionTarget].Custom
				*custom = []byte(strings.Replace(string(*custom), `"linux-64",`, "", 1))
			})
		}, inBin},
	} {
		test.forge()
		t.Run(name, func(t *testing.T) { expect(t, c.audit(), test.want) })
		c.restore(good)
	}
}

func TestRevokingRepairsWhatAThiefSigned(t *testing.T) {
	for name, forge := range map[string]func(*channel){
		"package": func(c *channel) {
			f := c.open(layout.Package("app"))
			f.set(layout.ShardTarget(linux), shardOf("lib", ""), []byte(`{"depends":[]}`))
			f.sign()
		},
		"catalog": func(c *channel) { c.forgeIndex(func(x *shard.Index) { x.Shards[0].SHA256[0]++ }) },
		"bin": func(c *channel) {
			c.forgeBin(layout.DescriptionTarget, func(bin *role.Targets) { delete(bin.Targets, layout.DescriptionTarget) })
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := newChannel(t, noRepodata)
			forge(c)
			check(c.repair(c.audit().Findings[0]))
			expect(t, c.audit())
		})
	}
}

func TestKeys(t *testing.T) {
	c := newChannel(t)
	f, lib := c.open(layout.Package("app")), c.open(layout.Package("lib"))
	nextRoot := func(change func(*role.Root)) {
		root := must(role.Decode[role.Root](f.Root().Data)).Signed
		root.Version++
		change(root)
		f.Roots = append(f.Roots, roleOf[role.Root](must(role.Sign(root, f.key(keys.Registrar)))))
		f.store()
	}
	nextRoot(func(root *role.Root) {
		key := lib.key(keys.Content).Public()
		root.Keys[key.ID()] = key.TUF()
		root.Roles["targets"].KeyIDs = slices.Sorted(slices.Values(append(root.Roles["targets"].KeyIDs, key.ID())))
	})
	shared := []string{"damage shared_key app tuf/packages/app/*.root.json", "damage shared_key lib tuf/packages/lib/1.root.json"}
	expect(t, c.audit(), shared...)
	// Another spelling of a key is another ID, and still the same key.
	nextRoot(func(root *role.Root) {
		key := root.Keys[lib.key(keys.Content).ID()]
		key.Value.PublicKey = strings.ToUpper(key.Value.PublicKey)
	})
	report := c.audit()
	expect(t, report, append(shared, "damage wrong_key_id app tuf/packages/app/3.root.json")...)
	check(c.repair(report.Findings[0]))
	expect(t, c.audit())
}
