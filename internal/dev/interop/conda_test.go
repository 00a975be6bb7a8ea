//go:build interop

package interop

import (
	"crypto/md5"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/archive/archivetest"
	"github.com/tufshard/tufshard/internal/dev/upstreamtest"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// user has a home of their own, with no default channel.
type user struct {
	t    *testing.T
	home string
	// bin has their programs.
	bin string
	env []string
}

func newUser(t *testing.T, bin string) *user {
	u := &user{t: t, home: t.TempDir(), bin: bin}
	u.env = []string{"HOME=" + u.home, "PATH=" + bin + ":/usr/bin:/bin", "TUFSHARD_SYSTEM_CHANNELS=" + u.path("none.toml"),
		"CONDA_PKGS_DIRS=" + u.path("pkgs"), "CONDA_SUBDIR=linux-64", "CONDA_NUMBER_CHANNEL_NOTICES=0", "CONDA_NOTIFY_OUTDATED_CONDA=false",
		"CONDA_LOCAL_REPODATA_TTL=0", "CONDA_REMOTE_MAX_RETRIES=0",
		// Whatever conda takes for a default or a named channel stays on this machine.
		"CONDA_CHANNEL_ALIAS=http://127.0.0.1:1", "CONDA_DEFAULT_CHANNELS=http://127.0.0.1:1/defaults"}
	return u
}

func (u *user) path(name string) string { return filepath.Join(u.home, name) }

func (u *user) try(program string, args ...string) (string, error) {
	command := exec.CommandContext(u.t.Context(), filepath.Join(u.bin, program), args...)
	command.Env, command.Dir = u.env, u.home
	// This waits for every process that has the pipe, so a helper that outlived conda would hang the test.
	output, err := command.CombinedOutput()
	return string(output), err
}

func (u *user) must(program string, args ...string) string {
	u.t.Helper()
	output, err := u.try(program, args...)
	if err != nil {
		u.t.Fatalf("%s %q: %v\n%s", program, args, err, output)
	}
	return output
}

// create returns what app.txt holds in a new environment.
func (u *user) create(args ...string) (app, output string, err error) {
	_ = os.RemoveAll(u.path("env"))
	output, err = u.try("python", append([]string{"-m", "conda", "create", "--yes", "--quiet", "--prefix", u.path("env")}, args...)...)
	text, _ := os.ReadFile(u.path("env/app.txt"))
	return string(text), output, err
}

func (u *user) installs(want string, args ...string) {
	u.t.Helper()
	if app, output, err := u.create(args...); app != want || err != nil {
		u.t.Fatalf("it installed %q, want %q: %v\n%s", app, want, err, output)
	}
}

func (u *user) isRefused(reason string, args ...string) {
	u.t.Helper()
	if app, output, err := u.create(args...); app != "" || err == nil || !regexp.MustCompile(reason).MatchString(output) {
		u.t.Fatalf("it installed %q, want a refusal with %q: %v\n%s", app, reason, err, output)
	}
}

func (u *user) trusts(channel *upstreamtest.Upstream) {
	u.t.Helper()
	u.must("tufshard", "channel", "add", "main", channel.URL, "--fingerprint", trust.Fingerprint(channel.Root))
	if report := u.must("tufshard", "setup", "conda"); !strings.Contains(report, "verifies "+channel.URL) {
		u.t.Fatal(report)
	}
}

func from(channel *upstreamtest.Upstream, more ...string) []string {
	return append([]string{"--override-channels", "-c", channel.URL, "app"}, more...)
}

// forge serves app 1 with other contents, under a listing that keeps the signed MD5 and size, by which conda knows a cached package.
func forge(t *testing.T, channel *upstreamtest.Upstream) (restore func()) {
	const path = "linux-64/app-1-0.conda"
	honest, evil := channel.File(path), archivetest.Build(t, "app-1-0.conda", upstreamtest.Contents("linux-64", "app", "1", "forged")...)
	evil = append(evil, make([]byte, len(honest)-len(evil))...)
	record := fmt.Sprintf(`{"name":"app","version":"1","build":"0","build_number":0,"subdir":"linux-64","depends":[],"size":%d,"md5":"%x","sha256":"%x"}`,
		len(honest), md5.Sum(honest), sha256.Sum256(evil))
	undo := []func(){
		channel.Put(path, evil), channel.Put(layout.Index("linux-64"), nil), channel.Put("linux-64/repodata.json.zst", nil),
		channel.Put("linux-64/repodata.json", []byte(`{"packages.conda":{"app-1-0.conda":`+record+`}}`)),
	}
	return func() {
		for _, one := range undo {
			one()
		}
	}
}

func TestInteropConda(t *testing.T) {
	t.Parallel()
	venv, dist := t.TempDir(), t.TempDir()
	mustOutput(t, "make", "-C", "../../..", "wheel", "WHEELS="+dist)
	mustOutput(t, filepath.Join(peerProgram(t, "TUFSHARD_TEST_CONDA"), "bin", "python"), "-m", "venv", "--system-site-packages", "--without-pip", venv)
	wheels, _ := filepath.Glob(filepath.Join(dist, "tufshard-*.whl"))
	mustOutput(t, filepath.Join(venv, "bin", "python"), append([]string{"-m", "pip", "install", "--no-index", "--quiet"}, wheels...)...)
	scene := func(name string, test func(*testing.T, *user, *upstreamtest.Upstream)) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			channel := upstreamtest.New(t)
			channel.Installable("linux-64", "app", "1", "honest", `"license":"long enough to leave a forger some room"`)
			test(t, newUser(t, filepath.Join(venv, "bin")), channel)
		})
	}

	scene("a plain install", func(t *testing.T, u *user, channel *upstreamtest.Upstream) {
		channel.Installable("linux-64", "app", "2", "honest", `"depends":["lib","extra"]`)
		lib := channel.Installable(layout.Noarch, "lib", "1!2+local", "honest")
		unsigned := upstreamtest.New(t)
		unsigned.Installable("linux-64", "extra", "1", "unsigned")
		u.trusts(channel)
		channel.Requests()
		u.installs("honest", from(channel, "-c", unsigned.URL)...)
		if asked, direct := channel.Requests(), channel.Strangers(); len(direct) > 0 || !slices.Contains(asked, lib) {
			t.Errorf("conda went past the plugin: %q of %q", direct, asked)
		}
		if record := string(mustReadFile(t, u.path("env/conda-meta/app-2-0.json"))); !strings.Contains(record, `"`+channel.URL+`/linux-64/app-2-0.conda"`) {
			t.Errorf("the environment has %s", record)
		}
		if report := u.must("tufshard", "verify", "env", "--allow-unsigned", unsigned.URL); !strings.Contains(report, "2 packages verified") {
			t.Error(report)
		}
	})
	scene("archives at a base_url", func(t *testing.T, u *user, files *upstreamtest.Upstream) {
		channel := upstreamtest.New(t, func(o *publish.InitOptions) { o.Config.BaseURL = files.URL })
		publishtest.Must(release.Publish(t.Context(), channel.Publisher, publishtest.Read(t, filepath.Join(files.Public, "linux-64", "app-1-0.conda")), release.AddOptions{}))
		u.trusts(channel)
		u.installs("honest", from(channel)...)
		if record := string(mustReadFile(t, u.path("env/conda-meta/app-1-0.json"))); !strings.Contains(record, `"`+files.URL+`/linux-64/app-1-0.conda"`) {
			t.Errorf("the environment has %s", record)
		}
		channel.Requests()
		if u.installs("honest", from(channel, "--offline")...); len(channel.Requests()) > 0 {
			t.Error("it was not offline")
		}
		forge(t, files)
		u.env = append(u.env, "CONDA_PKGS_DIRS="+u.path("empty"))
		u.isRefused("archive app-1-0.conda", from(channel)...)
	})
	scene("a forged listing", func(_ *testing.T, u *user, channel *upstreamtest.Upstream) {
		u.trusts(channel)
		forged := channel.PutShard("linux-64", "app", map[string]string{"app-9-0.conda": `{"name":"app","version":"9","build":"0","build_number":0}`})
		channel.Put(layout.Shard("linux-64", channel.Index("linux-64").Shards[0].SHA256), channel.File(layout.Shard("linux-64", forged.SHA256)))
		u.isRefused("package app: .*sha256", from(channel)...)
		u.isRefused("package app: .*sha256", from(channel, "--solver", "classic")...)
	})
	scene("a forged archive", func(t *testing.T, u *user, channel *upstreamtest.Upstream) {
		u.trusts(channel)
		forge(t, channel)
		u.isRefused("archive app-1-0.conda", from(channel)...)
		channel.WriteFile(u.path("explicit.txt"), []byte("@EXPLICIT\n"+channel.URL+"/linux-64/app-1-0.conda\n"))
		u.isRefused("archive app-1-0.conda", "--file", "explicit.txt")
		channel.WriteFile(u.path("environment.yml"), []byte("{channels: ['"+channel.URL+"'], dependencies: [app]}"))
		if output, err := u.try("python", "-m", "conda", "env", "create", "--prefix", u.path("env")); err == nil || !strings.Contains(output, "archive app-1-0.conda") {
			t.Errorf("env create: %v\n%s", err, output)
		}
	})
	scene("a rollback", func(t *testing.T, u *user, channel *upstreamtest.Upstream) {
		old := channel.Snapshot()
		channel.Installable("linux-64", "app", "2", "fixed")
		u.trusts(channel)
		u.installs("fixed", from(channel)...)
		for _, repo := range []layout.Repo{layout.Catalog, layout.Package("app")} {
			channel.Put(repo.Bundle(), mustReadFile(t, filepath.Join(old, repo.Bundle())))
		}
		channel.WithoutMaxAge() // or it would pass for an edge that is behind
		u.isRefused("cannot install app: .*rollback", from(channel)...)
	})
	scene("a forgery in the package cache", func(t *testing.T, u *user, channel *upstreamtest.Upstream) {
		restore := forge(t, channel)
		u.installs("forged", from(channel)...) // the plugin does nothing until it is set up
		restore()
		u.trusts(channel)
		u.isRefused("package app: the copy .* cannot be trusted", from(channel)...)
		u.env = append(u.env, "CONDA_SAFETY_CHECKS=disabled")
		u.isRefused("package app: the copy .* cannot be trusted", from(channel)...)
	})
	scene("notices", func(t *testing.T, u *user, channel *upstreamtest.Upstream) {
		channel.Post("honest words")
		channel.Put(layout.Notices, []byte(strings.Replace(string(channel.File(layout.Notices)), "honest", "forged", 1)))
		u.trusts(channel)
		u.env = append(u.env, "CONDA_NUMBER_CHANNEL_NOTICES=5")
		if _, output, err := u.create(from(channel)...); err != nil || !strings.Contains(output, "honest words") || strings.Contains(output, "forged") {
			t.Errorf("%v\n%s", err, output)
		}
		channel.SignNotices(`{"notices":[{"message":"forged\u001b[2J"}]}`)
		if err := os.RemoveAll(u.path(".cache")); err != nil { // conda asks once a day
			t.Fatal(err)
		}
		if app, output, _ := u.create(from(channel)...); app != "honest" || !strings.Contains(output, "notices are refused") || strings.Contains(output, "forged") {
			t.Errorf("with refused notices, it installed %q:\n%s", app, output)
		}
	})
	scene("settings that would defeat it", func(t *testing.T, u *user, channel *upstreamtest.Upstream) {
		company := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			t.Errorf("the HTTP proxy was asked for %s", r.URL)
		}))
		defer company.Close()
		channel.WriteFile(u.path(".condarc"), []byte("proxy_servers: {http: '"+company.URL+"'}\n"))
		u.trusts(channel)
		u.installs("honest", from(channel)...)
		settings := mustReadFile(t, u.path(".condarc"))
		channel.WriteFile(u.path(".condarc"), append(settings, "  - channel: "+channel.URL+"/*\n"...))
		u.isRefused("another entry", from(channel)...)
		channel.WriteFile(u.path(".condarc"), settings)
		if err := os.RemoveAll(u.path(".config/tufshard")); err != nil {
			t.Fatal(err)
		}
		u.isRefused("no channel is remembered", from(channel)...)
	})
}

func TestInteropPixiAndMamba(t *testing.T) {
	t.Parallel()
	channel, u := upstreamtest.New(t), newUser(t, t.TempDir())
	channel.Installable("linux-64", "app", "1", "honest", `"license":"long enough to leave a forger some room"`)
	peers := filepath.Join(peerProgram(t, "TUFSHARD_TEST_CONDA"), "bin")
	for _, program := range []string{tufshard, filepath.Join(peers, "pixi"), filepath.Join(peers, "mamba")} {
		if err := os.Symlink(program, filepath.Join(u.bin, filepath.Base(program))); err != nil {
			t.Fatal(err)
		}
	}
	named := httptest.NewServer(http.StripPrefix("/main", http.FileServer(http.Dir(channel.Public))))
	defer named.Close()
	url, honest := named.URL+"/main", channel.File("linux-64/app-1-0.conda")
	forge(t, channel)
	channel.Put("linux-64/app-1-0.conda", honest) // so that only a client that reads the signed listing gets through
	u.must("tufshard", "channel", "add", "main", url, "--root", channel.Config.RootFile())
	channel.WriteFile(u.path("pixi.toml"), fmt.Appendf(nil, "[workspace]\nname = 'x'\nchannels = [%q]\nplatforms = ['linux-64']\n[dependencies]\napp = '*'\n", url))
	u.must("tufshard", "proxy", "--", "sh", "-ec", `mkdir .pixi
		tufshard setup pixi --proxy "$TUFSHARD_PROXY_URL" >.pixi/config.toml
		pixi install
		tufshard setup mamba --proxy "$TUFSHARD_PROXY_URL" >.mambarc
		mamba create --yes --root-prefix "$PWD/root" --prefix "$PWD/env" --override-channels -c "$0" app`, url)
	for _, env := range []string{".pixi/envs/default", "env"} {
		if got := mustReadFile(t, u.path(env+"/app.txt")); string(got) != "honest" {
			t.Errorf("%s has %q", env, got)
		}
	}
	if report := u.must("tufshard", "verify", "pixi.lock"); !strings.Contains(report, "1 package verified") {
		t.Error(report)
	}
}
