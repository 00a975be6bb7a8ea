package channel_test

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/reader/channel/channeltest"
	"github.com/tufshard/tufshard/subrepo/shard"
)

const noarch = layout.Noarch

func must[T any](value T, err error) T { return publishtest.Must(value, err) }

func releaseOf(name, version string) publishtest.Record {
	return publishtest.NewRecord(noarch, name, version)
}

func newChannel(t *testing.T) *channeltest.Channel {
	t.Parallel()
	return channeltest.New(t, releaseOf("a", "1"), releaseOf("b", "1"), releaseOf("c", "1"), releaseOf("d", "1"), releaseOf("e", "1"))
}

// open starts from an empty cache, so that every file that is used shows as a request.
func open(t *testing.T, c *channeltest.Channel) *channel.Catalog {
	c.Options.CacheDir = ""
	return must(channel.OpenCatalog(t.Context(), must(c.Connect().Refresh(t.Context(), channel.Plan{}))))
}

// indexFiles lists the kinds of index file that were requested.
func indexFiles(c *channeltest.Channel) (kinds []string) {
	for _, path := range c.Requests("repodata_shards") {
		_, kind, _ := strings.Cut(strings.TrimSuffix(path, ".msgpack.zst"), ".repodata_")
		kinds = append(kinds, kind)
	}
	return slices.Compact(kinds)
}

func TestTheSmallestFileThatAppliesIsTaken(t *testing.T) {
	c := newChannel(t)
	pass := func(days time.Duration) shard.Index {
		index := c.Index(noarch)
		c.Advance(days * 24 * time.Hour)
		must(upkeep.Renew(t.Context(), c.Publisher, true))
		return index
	}
	ancient := pass(5)
	c.Add(releaseOf("a", "2"))
	pass(5)
	c.Add(releaseOf("a", "3"))
	lastWeek := pass(2)
	c.Add(releaseOf("b", "2"))
	pass(2)
	c.Add(releaseOf("c", "2"))
	today := c.Index(noarch)
	must(release.Retract(t.Context(), c.Publisher, release.Remove, []string{"c"}, release.RetractOptions{}))
	current := c.Index(noarch)
	wrong := shard.Index{Info: today.Info, Shards: today.Shards[1:]}
	wrongButCurrent := shard.Index{Info: current.Info, Shards: current.Shards[1:]}

	for i, test := range []struct {
		earlier *shard.Index
		want    string
	}{
		{nil, "[shards]"}, {&shard.Index{}, "[shards]"}, {&ancient, "[shards]"}, {&lastWeek, "[shards_weekly]"}, {&today, "[shards_daily]"},
		{&current, "[]"}, {&wrong, "[shards_daily shards]"}, {&wrongButCurrent, "[shards_daily shards]"},
	} {
		got := must(open(t, c).Index(t.Context(), noarch, test.earlier))
		if files := fmt.Sprint(indexFiles(c)); !reflect.DeepEqual(got, current) || files != test.want {
			t.Errorf("case %d took %s and gave %v", i, files, got)
		}
		if strings.Contains(c.Notes(), "taking the full index") != strings.Contains(test.want, " ") {
			t.Errorf("case %d says %q", i, c.Notes())
		}
	}
}

func TestAHundredReleasesCostUnderAPercentOfAnIndex(t *testing.T) {
	c := newChannel(t)
	earlier := shard.Index{Info: c.Index(noarch).Info}
	update := shard.Index{Info: earlier.Info}
	update.Info.CreatedAt = "2999-01-01T00:00:00.000Z"
	for i := range 30_000 {
		name := fmt.Sprintf("p%05d", i)
		if earlier.Shards = append(earlier.Shards, shard.Entry{Name: name, SHA256: sha256.Sum256([]byte(name))}); i%300 == 0 {
			update.Shards = append(update.Shards, shard.Entry{Name: name, SHA256: sha256.Sum256([]byte(name + "2"))})
		}
	}
	c.SignIndex(noarch, earlier.Apply(update))
	c.SignInCatalog(layout.DailyIndex(noarch), update, []byte(`{"since":"`+earlier.Info.CreatedAt+`"}`))
	c.SignInCatalog(layout.WeeklyIndex(noarch), update, []byte(`{"since":"soon"}`))
	signed := open(t, c)
	must(signed.Index(t.Context(), noarch, &earlier))
	downloaded := 0
	for _, path := range c.Requests("") {
		downloaded += len(c.File(path))
	}
	if full := signed.Repo.Targets.Signed.Targets[layout.Index(noarch)].Length; int64(downloaded) > full/100 {
		t.Errorf("%d bytes for an index of %d: %v", downloaded, full, c.Requests(""))
	}
}

func TestBadIndexesAreRefused(t *testing.T) {
	c := newChannel(t)
	good := c.Index(noarch)
	for want, sign := range map[string]func(){
		"digest":          func() { c.SignInCatalog(layout.Index(noarch), good, []byte(`{"created_at":"","digest":"00"}`)) },
		"is refused":      func() { c.SignInCatalog(layout.Index(noarch), good, nil) },
		`index of "x-64"`: func() { c.SignIndex(noarch, shard.Index{Info: shard.Info{Subdir: "x-64"}}) },
		"without a shard": func() {
			c.SignIndex(noarch, shard.Index{Info: good.Info, Shards: []shard.Entry{{Name: "a", Gone: true}}})
		},
	} {
		sign()
		if _, err := open(t, c).Index(t.Context(), noarch, nil); !errors.Is(err, fault.Verification) || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
	if _, err := open(t, c).Index(t.Context(), "win-64", nil); !errors.Is(err, fault.Unavailable) {
		t.Errorf("an unsigned subdir gives %v", err)
	}
}

func TestShardsAreCheckedByHashAndByName(t *testing.T) {
	c := newChannel(t)
	entries := c.Index(noarch).Shards
	if records, _, err := open(t, c).Shard(t.Context(), noarch, entries[0]); err != nil || records.Records[0].Name() != "a" {
		t.Fatal(records, err)
	}
	c.Add(releaseOf("a", "2"))
	c.Put(layout.Shard(noarch, entries[0].SHA256), c.File(layout.Shard(noarch, c.Index(noarch).Shards[0].SHA256)))
	for want, entry := range map[string]shard.Entry{"its sha256 is": entries[0], `a record of "b"`: {Name: "a", SHA256: entries[1].SHA256}} {
		if _, _, err := open(t, c).Shard(t.Context(), noarch, entry); !errors.Is(err, fault.Verification) || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

func TestOwnersOverruleTheCatalog(t *testing.T) {
	c := newChannel(t)
	must(release.Retract(t.Context(), c.Publisher, release.Remove, []string{"c"}, release.RetractOptions{}))
	honest := c.Index(noarch)
	for _, name := range []string{"a", "b", "c"} {
		c.Claim(name)
	}
	c.SignIndex(noarch, honest.Apply(shard.Index{Info: honest.Info, Shards: []shard.Entry{
		{Name: "a", SHA256: [32]byte{1}}, {Name: "b", Gone: true}, {Name: "c", SHA256: [32]byte{1}},
	}}))
	signed := open(t, c)
	forged := must(signed.Index(t.Context(), noarch, nil))
	if got := must(signed.Effective(forged, must(signed.Owned(t.Context())))); !reflect.DeepEqual(got, honest) {
		t.Errorf("got %v", got)
	}
	if got := must(signed.Effective(forged, nil)); !reflect.DeepEqual(got.Shards, honest.Shards[2:]) {
		t.Errorf("the catalog's word was taken for an owned package: %v", got)
	}
	c.Put(layout.Package("a").Bundle(), c.File(layout.Package("b").Bundle()))
	if _, err := open(t, c).Owned(t.Context()); !errors.Is(err, fault.Verification) {
		t.Errorf("a forged owned package gives %v", err)
	}
}

func TestRequireOwned(t *testing.T) {
	c := newChannel(t)
	c.Options.RequireOwned = []string{"a"}
	if _, err := channel.OpenCatalog(t.Context(), must(c.Connect().Refresh(t.Context(), channel.Plan{}))); !errors.Is(err, fault.Verification) {
		t.Errorf("got %v", err)
	}
	c.Claim("a")
	open(t, c)
}

func TestExpiresIsTheFirstOfAll(t *testing.T) {
	c := newChannel(t)
	c.Claim("a")
	signed := open(t, c)
	owned := must(signed.Owned(t.Context()))
	first := c.Now()
	for _, expiry := range []*time.Time{&signed.Repo.Snapshot.Expires, &signed.Repo.Listing.Role.Expires,
		&signed.Repo.View.Top.Timestamp.Expires, &owned[0].Targets.Expires} {
		first = first.Add(-time.Hour)
		if *expiry = first; !signed.Expires(owned).Equal(first) {
			t.Errorf("got %v, want %v", signed.Expires(owned), first)
		}
	}
}
