package channel_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/reader/channel/channeltest"
	"github.com/tufshard/tufshard/internal/reader/delivery"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Attacks on each step, over HTTP, are in the tests of package client.

const archive = "the archive"

// appChannel has app, which depends on lib and has an archive.
func appChannel(t *testing.T) *channeltest.Channel {
	t.Parallel()
	app := publishtest.NewRecord(noarch, "app", "1", "lib >=1", "__glibc")
	app.SHA256, app.Size = fmt.Sprintf("%x", sha256.Sum256([]byte(archive))), len(archive)
	c := channeltest.New(t, app, releaseOf("lib", "1"))
	c.Put(layout.Archive(noarch, "app-1-0.conda"), []byte(archive))
	return c
}

// download goes from a view down to app's archive.
func download(ctx context.Context, view *channel.View) (string, error) {
	repo, err := view.Package(ctx, "app")
	if err != nil {
		return "", err
	}
	records, _, err := view.Shard(ctx, repo, noarch)
	if err != nil {
		return "", err
	}
	var got bytes.Buffer
	err = view.Archive(ctx, noarch, records.Records[0], func() (io.Writer, error) { got.Reset(); return &got, nil })
	return got.String(), err
}

func TestFromTheRootToAnArchive(t *testing.T) {
	c := appChannel(t)
	view := must(c.Connect().Refresh(t.Context(), channel.Plan{}))
	if names := must(view.Names(t.Context())); !slices.Equal(names, []string{"app", "lib"}) {
		t.Errorf("the names are %q", names)
	}
	app := must(view.Package(t.Context(), "app"))
	if depends := must(app.Depends(noarch)); !slices.Equal(depends, []string{"lib"}) || !slices.Equal(app.Subdirs(), []string{noarch}) || app.Owned {
		t.Errorf("app depends on %q in %q", depends, app.Subdirs())
	}
	if got, err := download(t.Context(), view); got != archive || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
	for name, want := range map[string]fault.Kind{"ghost": fault.NotFound, "../catalog": fault.Input} {
		if _, err := view.Package(t.Context(), name); fault.KindOf(err) != want {
			t.Errorf("%s gave %v", name, err)
		}
	}
	if _, _, err := view.Shard(t.Context(), app, "linux-64"); fault.KindOf(err) != fault.NotFound {
		t.Errorf("a subdir that it lacks gave %v", err)
	}
}

// liar is a supplier that reports success for one kind of file, whatever the workflow says.
type liar struct {
	channel.Supplier
	about string
	// silent offers nothing, in place of a forgery.
	silent bool
}

func (l liar) Order(ctx context.Context, repo layout.Repo) delivery.Offers {
	if l.about != "roles" {
		return l.Supplier.Order(ctx, repo)
	}
	return func(ctx context.Context, accept func(*delivery.Offer) (*trust.Repo, error)) error {
		if !l.silent {
			_ = l.Supplier.Order(ctx, layout.Package("lib"))(ctx, accept)
		}
		return nil
	}
}

func (l liar) Bin(ctx context.Context, file trust.File, accept func([]byte) error) error {
	if l.about != "bin" {
		return l.Supplier.Bin(ctx, file, accept)
	}
	if !l.silent {
		_ = accept([]byte("{}"))
	}
	return nil
}

func (l liar) Hashed(ctx context.Context, file delivery.Hashed, accept func([]byte) (bool, error)) error {
	if l.about != "shard" {
		return l.Supplier.Hashed(ctx, file, accept)
	}
	if !l.silent {
		_, _ = accept([]byte("forged"))
	}
	return nil
}

func (l liar) Archive(ctx context.Context, baseURL, path string, limit int64, accept func(io.Reader) error) error {
	if l.about != "archive" {
		return l.Supplier.Archive(ctx, baseURL, path, limit, accept)
	}
	if !l.silent {
		_ = accept(strings.NewReader(strings.ToUpper(archive)))
	}
	return nil
}

func TestASupplierDecidesNothing(t *testing.T) {
	c := appChannel(t)
	c.Options.CacheDir = ""
	for _, about := range []string{"nothing", "bin", "roles", "shard", "archive"} {
		for _, silent := range []bool{false, true} {
			view := must(c.Connect().Refresh(t.Context(), channel.Plan{}))
			view.WrapSupplier(func(honest channel.Supplier) channel.Supplier { return liar{honest, about, silent} })
			if got, err := download(t.Context(), view); (err == nil) != (about == "nothing") {
				t.Errorf("a lie about %s, silent %t, gave %q and %v", about, silent, got, err)
			}
		}
	}
}

// The reply that was asked ahead was honest then, and is a rollback by the time that it is needed.
func TestAReplyThatGrewStaleRaisesNoAlarm(t *testing.T) {
	c := appChannel(t)
	for i, location := range []string{c.Options.Location, c.Public} {
		c.Options.Location = location
		opened := c.Connect()
		waiting := must(opened.Refresh(t.Context(), channel.Plan{Expect: []string{"app"}}))
		c.Add(releaseOf("app", fmt.Sprint(2+i)))
		newest := must(must(opened.Refresh(t.Context(), channel.Plan{})).Package(t.Context(), "app"))
		if got, err := waiting.Package(t.Context(), "app"); err != nil || got.Targets.Version != newest.Targets.Version {
			t.Errorf("%s gave %v", location, err)
		}
		waiting.Close()
	}
}

func TestAViewJudgesByItsOwnClock(t *testing.T) {
	c := appChannel(t)
	opened := c.Connect()
	view := must(opened.Refresh(t.Context(), channel.Plan{}))
	c.Advance(8 * 24 * time.Hour)
	if _, err := download(t.Context(), view); err != nil {
		t.Errorf("the earlier view gave %v", err)
	}
	if _, err := opened.Refresh(t.Context(), channel.Plan{}); !errors.Is(err, fault.Expired) {
		t.Errorf("a new view gave %v", err)
	}
}

func TestARefusedShardIsNeitherKeptNorAskedForAgain(t *testing.T) {
	c := appChannel(t)
	catalog := must(channel.OpenCatalog(t.Context(), must(c.Connect().Refresh(t.Context(), channel.Plan{}))))
	lib := c.Index(noarch).Shards[1]
	_, _, err := catalog.Shard(t.Context(), noarch, shard.Entry{Name: "app", SHA256: lib.SHA256})
	if asked := c.Requests("/shards/"); !errors.Is(err, fault.Verification) || len(asked) != 1 {
		t.Errorf("lib's shard as app's gave %v, in the requests %q", err, asked)
	}
	if _, err := os.Stat(fmt.Sprintf("%s/v1/content/%x", c.Options.CacheDir, lib.SHA256)); err == nil {
		t.Error("it is in the cache")
	}
}

func TestJoined(t *testing.T) {
	lists := func(name, file string) (bool, error) { return name == "base" && layout.Stem(file) == "base-1-0", nil }
	joined := channel.Joined{}
	for _, c := range []struct{ name, stray, blamed string }{
		{"lib", "odd.conda", ""}, {"lib", "odd.tar.bz2", ""}, {"lib", "base-9-9.conda", ""},
		{"app", "ODD.conda", "lib"}, {"app", "base-1-0.tar.bz2", "app"},
	} {
		if blamed, err := joined.Add(c.name, c.stray, lists); errors.Is(err, fault.Verification) != (c.blamed != "") || err != nil && blamed != c.blamed {
			t.Errorf("%s of %s: %s is blamed for %v", c.stray, c.name, blamed, err)
		}
	}
	removed := []string{"base-1-0.conda", "base-9-9.conda", "odd.conda", "lib-1-0.conda", "nameless.conda"}
	for name, want := range map[string]string{"base": "base-1-0.conda nameless.conda", "lib": "odd.conda lib-1-0.conda nameless.conda"} {
		if got := strings.Join(joined.OwnRemovals(name, slices.Clone(removed)), " "); got != want {
			t.Errorf("%s may withdraw %s", name, got)
		}
	}
}

// Changing a verified role stands in for keys that sign it so.
func TestWhatKeysMaySignHasLimits(t *testing.T) {
	view := must(appChannel(t).Connect().Refresh(t.Context(), channel.Plan{}))
	app, catalog := must(view.Package(t.Context(), "app")), must(channel.OpenCatalog(t.Context(), view))
	for _, c := range []struct {
		repo   *channel.Repo
		path   string
		length int64
		want   fault.Kind // Unavailable shows that the file was asked for
	}{
		{app, "noarch/x", 64 << 20, fault.Unavailable}, {app, "noarch/x", 64<<20 + 1, fault.Verification},
		{catalog.Repo, "noarch/x", 256 << 20, fault.Unavailable}, {catalog.Repo, "noarch/x", 256<<20 + 1, fault.Verification},
		{app, "../x", 1, fault.Verification},
	} {
		c.repo.Targets.Signed.Targets[c.path] = role.NewTarget(c.path, c.length, [32]byte{1}, nil)
		if _, err := view.Target(t.Context(), c.repo, c.path); fault.KindOf(err) != c.want {
			t.Errorf("%s of %s, with %d bytes, gave %v", c.path, c.repo.Path, c.length, err)
		}
	}
	catalog.Repo.Targets.Signed.Targets[layout.Index(noarch)].Custom = nil
	if _, err := catalog.Signed(noarch); fault.KindOf(err) != fault.Verification {
		t.Errorf("an index with no digest gave %v", err)
	}
	record := must(shard.ParseRecord("app-1-0.conda", fmt.Appendf(nil, `{"name":"app","version":"1","build":"0","build_number":0,"sha256":"%x"}`, sha256.Sum256([]byte(archive)))))
	if err := view.Archive(t.Context(), "../noarch", record, nil); fault.KindOf(err) != fault.Verification {
		t.Errorf("an archive outside the channel gave %v", err)
	}
	view.Top.Targets.Signed.Delegations.SuccinctRoles.BitLength = 17
	if _, err := view.Bins(t.Context()); err == nil || !strings.Contains(err.Error(), "at most 65536 bins") {
		t.Errorf("too many bins gave %v", err)
	}
}
