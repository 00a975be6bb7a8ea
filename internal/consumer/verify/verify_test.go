package verify_test

import (
	"crypto/md5"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/location"
	"github.com/tufshard/tufshard/internal/conda/lockfile"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/internal/consumer/verify"
	"github.com/tufshard/tufshard/internal/dev/upstreamtest"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/reader/channel"
)

const linux = "linux-64"

var record = publishtest.NewRecord

func signedAs(t *testing.T, name string, u *upstreamtest.Upstream, mirrors ...string) *verify.Channel {
	options := u.Remote()
	options.Mirrors, options.CacheDir = mirrors, t.TempDir()
	opened := publishtest.Must(channel.Open(options))
	t.Cleanup(func() { _ = opened.Close() })
	return &verify.Channel{Channel: opened, Name: name}
}

func withBaseURL(url string) func(*publish.InitOptions) {
	return func(o *publish.InitOptions) { o.Config.BaseURL = url }
}

// entry has the hash that NewRecord gives a file.
func entry(base, file string) lockfile.Entry {
	return lockfile.Entry{Location: publishtest.Must(location.Parse(base + "/" + linux + "/" + file)), SHA256: digest.Hex([]byte(file))}
}

func expect(t *testing.T, channels []*verify.Channel, e lockfile.Entry, options verify.Options, kind fault.Kind, words string) {
	t.Helper()
	o := publishtest.Must(verify.Check(t.Context(), channels, []lockfile.Entry{e}, options))[0]
	if said := fmt.Sprint(o.Err, o.Note); fault.KindOf(o.Err) != kind || !strings.Contains(said, words) {
		t.Errorf("%s gave kind %d and %q, want %d and %q", e.Location, fault.KindOf(o.Err), said, kind, words)
	}
}

func TestVerdicts(t *testing.T) {
	t.Parallel()
	u := upstreamtest.New(t)
	stray := record(linux, "app", "0")
	stray.FileName = "odd-1-0.conda"
	u.Add(record(linux, "app", "1"), record(linux, "app", "2"), record(linux, "app", "3"), record("noarch", "data", "1"), stray)
	u.Take(release.Deprecate, "app/1")
	u.Take(release.Remove, "app/3")
	one, none := []*verify.Channel{signedAs(t, "main", u)}, verify.Options{}
	with := func(file string, change func(*lockfile.Entry)) lockfile.Entry {
		e := entry(u.URL, file)
		change(&e)
		return e
	}
	expect(t, one, entry(u.URL, "app-2-0.conda"), none, 0, "")
	expect(t, one, entry(u.URL, "app-1-0.conda"), none, 0, "main has deprecated it")
	for _, file := range []string{"app-3-0.conda", "app-2-0.tar.bz2", "APP-2-0.conda", "data-1-0.conda", "ghost-1-0.conda", "x/app-2-0.conda"} {
		expect(t, one, entry(u.URL, file), none, fault.NotFound, "main")
	}
	for _, file := range []string{"app-1-0.conda", "app-2-0.conda"} {
		expect(t, one, with(file, func(e *lockfile.Entry) { e.SHA256 = stray.SHA256 }), none, fault.Verification, "SHA-256 differs")
	}
	expect(t, one, with("app-2-0.conda", func(e *lockfile.Entry) { e.Name = "data" }), none, fault.Verification, "signs it as app")
	expect(t, one, with("odd-1-0.conda", func(e *lockfile.Entry) { e.Name, e.SHA256 = "app", stray.SHA256 }), none, 0, "")
	expect(t, one, with("app-2-0.conda", func(e *lockfile.Entry) { e.SHA256 = "" }), verify.Options{AllowMD5: true}, fault.Other, "no SHA-256")
	expect(t, one, entry("https://other.test", "app-2-0.conda"), none, fault.Other, "on no remembered channel")

	// What was published within max-age is found.
	u.Add(record(linux, "app", "4"))
	expect(t, one, entry(u.URL, "app-4-0.conda"), none, 0, "")

	u.Add(record(linux, "app", "5"))
	u.Put(layout.Shard(linux, repodata.Entry(u.Index(linux), "app").SHA256), nil)
	expect(t, one, entry(u.URL, "app-5-0.conda"), none, fault.Unavailable, "package app")
	u.Advance(8 * 24 * time.Hour)
	expect(t, one, entry(u.URL, "app-2-0.conda"), none, fault.Expired, "expired")
}

func TestMD5(t *testing.T) {
	t.Parallel()
	u := upstreamtest.New(t)
	archive := u.File(u.Release(linux, "app", "1"))
	one, e := []*verify.Channel{signedAs(t, "main", u)}, entry(u.URL, "app-1-0.conda")
	e.SHA256, e.MD5 = "", fmt.Sprintf("%x", md5.Sum(archive))
	expect(t, one, e, verify.Options{}, fault.Other, "--allow-md5")
	expect(t, one, e, verify.Options{AllowMD5: true}, 0, "")
	e.MD5 = strings.Repeat("0", 32)
	expect(t, one, e, verify.Options{AllowMD5: true}, fault.Verification, "MD5 differs")
	e.SHA256 = digest.Hex(archive) // conda-lock installs by the MD5 all the same
	expect(t, one, e, verify.Options{}, fault.Verification, "MD5 differs")
}

func TestAnOwnedNameIsOnlyItsOwners(t *testing.T) {
	t.Parallel()
	u := upstreamtest.New(t)
	stray := record(linux, "evil", "1")
	stray.FileName = "app-9-0.conda"
	u.Add(record(linux, "app", "1"), stray)
	u.Claim("app")
	e := entry(u.URL, stray.FileName)
	e.Name, e.SHA256 = "evil", stray.SHA256
	expect(t, []*verify.Channel{signedAs(t, "main", u)}, e, verify.Options{}, fault.NotFound, "no such file")
}

func TestWhichChannelsAnEntryBelongsTo(t *testing.T) {
	t.Parallel()
	const files = "https://files.test/c"
	plain, none := upstreamtest.New(t), verify.Options{}
	first, second, thief := upstreamtest.New(t, withBaseURL(files)), upstreamtest.New(t, withBaseURL(files+"/")), upstreamtest.New(t, withBaseURL(plain.URL))
	disputed := record(linux, "lib", "1")
	disputed.SHA256 = digest.Hex(nil)
	plain.Add(record(linux, "app", "1"))
	first.Add(record(linux, "app", "1"), record(linux, "lib", "1"), record(linux, "tool", "1"))
	second.Add(record(linux, "app", "1"), disputed)
	thief.Add(record(linux, "app", "2"))
	mirror := httptest.NewServer(http.NotFoundHandler())
	defer mirror.Close()
	all := []*verify.Channel{signedAs(t, "thief", thief), signedAs(t, "plain", plain, mirror.URL), signedAs(t, "first", first), signedAs(t, "second", second)}

	expect(t, all, entry(plain.URL, "app-1-0.conda"), none, 0, "")
	expect(t, all, entry(mirror.URL, "app-1-0.conda"), none, 0, "")
	expect(t, all, entry(plain.URL, "app-2-0.conda"), none, fault.NotFound, "plain proves")
	if asked := slices.Concat(thief.Requests(), first.Requests()); len(asked) > 0 {
		t.Errorf("channels that no entry is on were asked for %q", asked)
	}
	expect(t, all, entry(files, "app-1-0.conda"), none, 0, "")
	expect(t, all, entry(files, "lib-1-0.conda"), none, fault.Verification, "second signs")
	expect(t, all, entry(files, "tool-1-0.conda"), none, fault.NotFound, "second proves")
	unhashed := entry(files, "lib-1-0.conda")
	unhashed.SHA256 = ""
	expect(t, all, unhashed, none, fault.Verification, "second signs")

	allowing := verify.Options{Unsigned: []location.Location{entry(files, "").Location, entry(plain.URL, "").Location, entry("https://other.test", "").Location}}
	expect(t, all, entry("https://other.test", "tool-2-0.conda"), allowing, 0, "first signs a package named tool")
	expect(t, all, entry("https://other.test.evil.test", "tool-2-0.conda"), allowing, fault.Other, "on no remembered channel")
	expect(t, all, entry(files, "ghost-1-0.conda"), allowing, 0, "")
	expect(t, all, entry(files, "lib-1-0.conda"), allowing, fault.Verification, "differs")
	expect(t, all, entry(plain.URL, "app-2-0.conda"), allowing, fault.NotFound, "plain proves")
}

func TestAChannelThatCannotBeReadKeepsItsBaseURL(t *testing.T) {
	t.Parallel()
	const files = "https://files.test/c"
	u := upstreamtest.New(t, withBaseURL(files))
	u.Put(layout.Top.Dir(), nil)
	one := []*verify.Channel{signedAs(t, "main", u)}
	expect(t, one, entry(files, "app-1-0.conda"), verify.Options{}, fault.Unavailable, "unless under the base_url")
	one[0].BaseURL = files
	allowing := verify.Options{Unsigned: []location.Location{entry(files, "").Location}}
	expect(t, one, entry(files, "app-1-0.conda"), allowing, fault.Unavailable, "not found")
}

func TestAnMD5ThatIsNotSigned(t *testing.T) {
	t.Parallel()
	u := upstreamtest.New(t)
	u.Add(record(linux, "app", "1"))
	one, e := []*verify.Channel{signedAs(t, "main", u)}, entry(u.URL, "app-1-0.conda")
	e.MD5 = strings.Repeat("0", 32)
	expect(t, one, e, verify.Options{}, 0, "")
	e.ByMD5 = true
	expect(t, one, e, verify.Options{}, fault.Other, "installed by an MD5")
}
