package publisher_test

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/publisher"
)

var (
	input       = []string{"testdata/noarch/repodata.json"}
	unencrypted = publisher.Settings{Unencrypted: true}
)

func must[T any](value T, err error) T {
	check(err)
	return value
}

func is(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("got %v, want %v", err, want)
	}
}

// channel is a repo with app and lib, and a client that has had its first root all along.
type channel struct {
	*publisher.Repo
	t        *testing.T
	dir      string
	ahead    time.Duration
	warnings []string
	reader   *client.Client
}

func newChannel(t *testing.T, settings publisher.Settings) *channel {
	t.Parallel()
	c := &channel{t: t, dir: t.TempDir()}
	now := func() time.Time { return time.Now().Add(c.ahead) }
	settings.Bins = 2
	c.Repo = must(publisher.Create(t.Context(), c.dir, settings, publisher.Options{Now: now, Notify: func(text string) { c.warnings = append(c.warnings, text) }}))
	c.reader = must(client.New(client.Options{Now: now}, client.Channel{URL: c.Location(), Root: must(c.Root())}))
	t.Cleanup(func() { check(errors.Join(c.Close(), c.reader.Close())) })
	must(c.Publish(t.Context(), input, publisher.PublishOptions{}))
	return c
}

func (c *channel) libHas(want string) {
	c.t.Helper()
	var versions []string
	for _, s := range must(c.reader.Fetch(c.t.Context(), client.Request{Specs: []string{"lib"}, Subdir: "noarch", Refresh: true})).Packages[0].Shards {
		for _, record := range must(s.Decode()).Records {
			versions = append(versions, record.Version())
		}
	}
	if got := strings.Join(versions, " "); got != want {
		c.t.Errorf("lib has %q, want %q", got, want)
	}
}

func TestErrorsAreThoseOfTheClient(t *testing.T) {
	is(t, publisher.ErrVerification, client.ErrVerification)
	is(t, publisher.ErrExpired, client.ErrExpired)
	is(t, publisher.ErrInput, client.ErrInput)
	is(t, publisher.ErrUnavailable, client.ErrUnavailable)
}

func TestCreateRefusesWhatIsUnsafe(t *testing.T) {
	c, dir := newChannel(t, unencrypted), t.TempDir()
	for _, settings := range []publisher.Settings{{}, {Passphrase: []byte("x"), Unencrypted: true}, {Unencrypted: true, Bins: 3}, {Unencrypted: true, Store: "."}} {
		_, err := publisher.Create(t.Context(), dir, settings, publisher.Options{})
		is(t, err, publisher.ErrInput)
	}
	for _, taken := range []string{c.dir, ""} {
		_, err := publisher.Create(t.Context(), taken, unencrypted, publisher.Options{})
		is(t, err, publisher.ErrInput)
	}
	_, err := publisher.Open(t.Context(), dir, publisher.Options{})
	is(t, err, publisher.ErrInput)
	if left := must(os.ReadDir(dir)); len(left) > 0 {
		t.Errorf("left %v", left)
	}
}

func TestPublishAndRemove(t *testing.T) {
	c, ctx := newChannel(t, unencrypted), t.Context()
	must(c.Remove(ctx, []string{"lib"}, publisher.RemoveOptions{DryRun: true}))
	must(c.Deprecate(ctx, []string{"lib/2.0"}, publisher.RemoveOptions{}))
	c.libHas("1.0")
	must(c.Undeprecate(ctx, []string{"lib"}, publisher.RemoveOptions{}))
	if report := must(c.Remove(ctx, []string{"lib/1.0"}, publisher.RemoveOptions{})); report.Removed != 1 || !slices.Equal(report.Files, []string{"noarch/lib-1.0-0.conda"}) {
		t.Errorf("got %+v", report)
	}
	_, err := c.Remove(ctx, []string{"lib", "absent"}, publisher.RemoveOptions{})
	is(t, err, publisher.ErrInput)
	_, err = c.Remove(ctx, nil, publisher.RemoveOptions{})
	is(t, err, publisher.ErrInput)
	_, err = c.Publish(ctx, nil, publisher.PublishOptions{Sync: true, Subdir: "noarch"})
	is(t, err, publisher.ErrInput)
	cancelled, cancel := context.WithCancel(ctx)
	cancel()
	_, err = c.Publish(cancelled, input, publisher.PublishOptions{})
	is(t, err, context.Canceled)

	broken := []string{filepath.Join(t.TempDir(), "repodata.json")}
	check(os.WriteFile(broken[0], bytes.Replace(must(os.ReadFile(input[0])), []byte(`"name": "app"`), []byte(`"name": 1`), 1), 0o644))
	_, err = c.Publish(ctx, broken, publisher.PublishOptions{})
	is(t, err, publisher.ErrInput)
	c.libHas("2.0")
	var skipped []string
	must(c.Publish(ctx, broken, publisher.PublishOptions{Skip: func(p publisher.Problem) { skipped = append(skipped, p.Record) }}))
	if c.libHas("1.0 2.0"); !slices.Equal(skipped, []string{"app-1.0-0.conda"}) {
		t.Errorf("skipped %v", skipped)
	}
}

func TestAClientFollowsEveryRotation(t *testing.T) {
	c := newChannel(t, unencrypted)
	first := must(c.Root())
	for _, revoke := range []bool{false, true} {
		for _, role := range []publisher.Role{publisher.Root, publisher.Targets, publisher.Registrar, publisher.Content, publisher.Freshness} {
			if rotation := must(c.Rotate(t.Context(), []publisher.Role{role}, publisher.RotateOptions{Revoke: revoke})); len(rotation.NewFiles) != 1 {
				t.Errorf("%s: %+v", role, rotation)
			}
			c.libHas("1.0 2.0")
		}
	}
	if bytes.Equal(first, must(c.Root())) {
		t.Error("new clients still get the first root")
	}
	for _, roles := range [][]publisher.Role{nil, {"snapshot"}} {
		_, err := c.Rotate(t.Context(), roles, publisher.RotateOptions{})
		is(t, err, publisher.ErrInput)
	}
}

func TestOfflineKeysStayEncrypted(t *testing.T) {
	passphrase, root := []byte("secret"), []publisher.Role{publisher.Root}
	c, elsewhere := newChannel(t, publisher.Settings{Passphrase: passphrase}), filepath.Join(t.TempDir(), "keys")
	check(os.Rename(filepath.Join(c.dir, "keys", "offline"), elsewhere))
	for _, options := range []publisher.RotateOptions{{Passphrase: passphrase}, {OfflineKeys: elsewhere}} {
		_, err := c.Rotate(t.Context(), root, options)
		is(t, err, publisher.ErrInput)
	}
	rotation := must(c.Rotate(t.Context(), root, publisher.RotateOptions{OfflineKeys: elsewhere, Passphrase: passphrase}))
	if c.libHas("1.0 2.0"); !bytes.Contains(must(os.ReadFile(rotation.NewFiles[0])), []byte("ENCRYPTED")) {
		t.Error("the new key is not encrypted")
	}
}

func TestStatusAndRenewal(t *testing.T) {
	c := newChannel(t, publisher.Settings{Unencrypted: true, TimestampLifetime: time.Hour})
	if status := must(c.Status(t.Context())); status.Packages != 2 || status.Records != 3 || status.Err != nil || time.Until(status.Expires) > time.Hour {
		t.Errorf("got %+v", status)
	}
	c.ahead = 2 * time.Hour
	is(t, must(c.Status(t.Context())).Err, publisher.ErrExpired)
	if renewal := must(c.Renew(t.Context(), publisher.RenewOptions{})); renewal != (publisher.Renewal{Timestamps: 4}) {
		t.Errorf("got %+v", renewal)
	}
	c.libHas("1.0 2.0")
	c.ahead = 300 * 24 * time.Hour
	if must(c.Renew(t.Context(), publisher.RenewOptions{})); len(c.warnings) == 0 {
		t.Error("no warning that the offline roles are due")
	}
}

func TestACopyOfTheRepoIsOvertaken(t *testing.T) {
	c, dir := newChannel(t, publisher.Settings{Unencrypted: true, Store: t.TempDir()}), t.TempDir()
	check(os.CopyFS(dir, os.DirFS(c.dir)))
	check(os.Remove(must(filepath.Glob(filepath.Join(dir, "keys", "online", "content*")))[0]))
	stale := must(publisher.Open(t.Context(), dir, publisher.Options{}))
	defer stale.Close()
	_, err := stale.Remove(t.Context(), []string{"app"}, publisher.RemoveOptions{})
	is(t, err, publisher.ErrMissingSecret)
	is(t, err, publisher.ErrInput)

	must(c.Renew(t.Context(), publisher.RenewOptions{All: true}))
	_, err = stale.Renew(t.Context(), publisher.RenewOptions{All: true})
	is(t, err, publisher.ErrTreeAhead)
	is(t, err, publisher.ErrVerification)
	is(t, must(stale.Status(t.Context())).Err, publisher.ErrTreeAhead)
}

func TestAnInputThatCannotBeRead(t *testing.T) {
	c := newChannel(t, unencrypted)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusUnauthorized) }))
	defer server.Close()
	_, err := c.Publish(t.Context(), []string{server.URL}, publisher.PublishOptions{Subdir: "noarch"})
	is(t, err, publisher.ErrUnavailable)
	_, err = c.Publish(t.Context(), []string{filepath.Join(c.dir, "absent.json")}, publisher.PublishOptions{})
	is(t, err, publisher.ErrInput)
}

func TestRenewFinishesAnInterruptedCreate(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	_, err := publisher.Create(ctx, dir, publisher.Settings{Unencrypted: true, Bins: 2}, publisher.Options{Now: func() time.Time {
		if _, err := os.Stat(filepath.Join(dir, "tufshard.toml")); err == nil {
			cancel()
		}
		return time.Now()
	}})
	is(t, err, context.Canceled)
	repo := must(publisher.Open(t.Context(), dir, publisher.Options{}))
	defer repo.Close()
	must(repo.Renew(t.Context(), publisher.RenewOptions{}))
	reader := must(client.New(client.Options{}, client.Channel{URL: repo.Location(), Root: must(repo.Root())}))
	defer reader.Close()
	_, err = reader.Fetch(t.Context(), client.Request{Specs: []string{"lib"}, Subdir: "noarch"})
	is(t, err, client.ErrNotFound)
}

func TestOfflineKeysRefuseALedgerThatWasSetBack(t *testing.T) {
	c, dir := newChannel(t, unencrypted), t.TempDir()
	check(os.CopyFS(dir, os.DirFS(c.dir)))
	must(c.Rotate(t.Context(), []publisher.Role{publisher.Freshness}, publisher.RotateOptions{}))
	behind := must(publisher.Open(t.Context(), dir, publisher.Options{}))
	defer behind.Close()
	_, err := behind.Rotate(t.Context(), []publisher.Role{publisher.Root}, publisher.RotateOptions{OfflineKeys: filepath.Join(c.dir, "keys", "offline")})
	is(t, err, publisher.ErrVerification)
}
