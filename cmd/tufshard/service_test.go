//go:build unix

package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/tufshard/tufshard/client"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/dev/bench/synth"
	"github.com/tufshard/tufshard/internal/dev/load"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/state/store/storetest"
	"github.com/tufshard/tufshard/internal/tuf/role"
)

func init() {
	// service FLAG... starts `serve --uploads` for the rest of the script, and sets URL. `service stop` ends it.
	var running sync.Map
	scriptCommands["service"] = func(ts *testscript.TestScript, _ bool, args []string) {
		if len(args) == 1 && args[0] == "stop" {
			stop, _ := running.Load(ts)
			ts.Check(stop.(func() error)())
			return
		}
		server := exec.Command("tufshard", append([]string{"serve", "--uploads", "--listen", "127.0.0.1:0"}, args...)...)
		server.Dir = ts.MkAbs(".")
		stdout, _ := server.StdoutPipe()
		ts.Check(server.Start())
		stop := sync.OnceValue(func() error { return errors.Join(server.Process.Signal(syscall.SIGTERM), server.Wait()) })
		running.Store(ts, stop)
		ts.Defer(func() { _ = stop() })
		url, err := bufio.NewReader(stdout).ReadString('\n')
		ts.Check(err)
		ts.Setenv("URL", strings.TrimSpace(url))
	}
	// setenv-stdout VARIABLE keeps what the last command printed.
	scriptCommands["setenv-stdout"] = func(ts *testscript.TestScript, _ bool, args []string) {
		ts.Setenv(args[0], strings.TrimSpace(ts.ReadFile("stdout")))
	}
}

// site is a repo with a small generated channel, for real service processes.
type site struct {
	*testing.T
	repo, token string
	channel     synth.Config
}

func newSite(t *testing.T, initFlags ...string) *site {
	s := &site{T: t, repo: filepath.Join(t.TempDir(), "repo"), channel: synth.Config{Seed: 1, Names: 24, Records: 48}}
	input := t.TempDir()
	s.check(s.channel.WriteChannel(input))
	s.run(append([]string{"init", s.repo, "--no-passphrase", "--bins", "4"}, initFlags...)...)
	s.run("publish", "--repo", s.repo, input)
	s.token = strings.TrimSpace(s.run("token", "create", "ci", "--scope", "*", "--repo", s.repo))
	return s
}

func (s *site) check(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *site) run(args ...string) string {
	s.Helper()
	command := exec.Command("tufshard", args...)
	command.Env = append(os.Environ(), "TUFSHARD_TOKEN="+s.token)
	output, err := command.Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		s.Fatalf("tufshard %s: %v\n%s%s", args[0], err, output, exit.Stderr)
	}
	s.check(err)
	return string(output)
}

func (s *site) start(flags ...string) *load.Process {
	s.Helper()
	log, err := os.Create(filepath.Join(s.TempDir(), "log"))
	s.check(err)
	p := &load.Process{Program: "tufshard", Repo: s.repo, Flags: flags, Log: log}
	s.check(p.Start(s.Context()))
	s.Cleanup(func() {
		p.Kill()
		text, _ := os.ReadFile(log.Name())
		for line := range strings.Lines(string(text)) {
			if strings.Contains(line, "ahead of the ledger") || strings.Contains(line, s.token) {
				s.Error(line)
			} else if s.Failed() && !strings.Contains(line, "level=INFO") {
				s.Logf("%.400s", line)
			}
		}
		_ = log.Close()
	})
	return p
}

func (s *site) reader(url string) *client.Client {
	root, err := os.ReadFile(filepath.Join(s.repo, "root.json"))
	s.check(err)
	reader, err := client.New(client.Options{Timeout: time.Minute}, client.Channel{URL: url, Root: root})
	s.check(err)
	s.Cleanup(func() { _ = reader.Close() })
	return reader
}

// endure sends 60 releases a second during havoc, while a reader fetches from
// tree, and then checks that each was published exactly once.
func (s *site) endure(service *api.Client, tree string, duration time.Duration, havoc func()) {
	p, err := txn.Open(s.Context(), s.repo, txn.Options{})
	s.check(err)
	defer p.Close()
	files, err := p.Config.OpenStore(s.Context())
	s.check(err)

	ctx, stopWatching := context.WithCancel(s.Context())
	var beside sync.WaitGroup
	var result load.Result
	var versions int
	defer beside.Wait()
	defer stopWatching()
	service.Patience = 3 * time.Minute
	l := load.Load{Rate: 60, Duration: duration, Release: load.Releases(s.channel, s.channel.Names), Service: service, Reader: s.reader(tree), Patience: service.Patience}
	beside.Go(func() { versions = s.watchTimestamps(ctx, files) })
	beside.Go(func() { result = l.Run(ctx); stopWatching() })
	havoc()
	beside.Wait()
	if s.check(result.Err()); len(result.Accepted) != int(60*duration.Seconds()) || versions < 10 {
		s.Fatalf("%d releases were accepted, and %d versions seen", len(result.Accepted), versions)
	}
	s.Logf("%d releases, visible after %s (median) and %s (slowest)", len(result.Accepted), result.Percentile(50), result.Percentile(100))
	s.checkExactlyOnce(p, service, result)
	s.run("audit", "--channel", tree, "--root", filepath.Join(s.repo, "root.json"))
}

func (s *site) checkExactlyOnce(p *txn.Publisher, service *api.Client, result load.Result) {
	entries, err := p.Ledger.Journal(s.Context(), 1<<20)
	s.check(err)
	signed := map[string]int{}
	for _, entry := range entries {
		if entry.Actor == "token:ci" {
			signed[entry.Detail]++
		}
	}
	for id, record := range result.Accepted {
		if n := signed[fmt.Sprintf("change %d: %s: 1 added", id, record.Name)]; n != 1 || len(signed) != len(result.Accepted) {
			s.Fatalf("change %d was signed %d times, among %d changes", id, n, len(signed))
		}
		s.eventually(fmt.Sprint("change ", id, " is published"), func() bool {
			change, _ := service.Change(s.Context(), id)
			return change.State == api.Published
		})
	}
}

func (s *site) eventually(what string, done func() bool) {
	s.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !done(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			s.Fatal("never happened: " + what)
		}
	}
}

// watchTimestamps fails if one goes back, or has two contents, and counts those it saw.
// Each pins its snapshot by hash, and that its targets.
func (s *site) watchTimestamps(ctx context.Context, files store.Store) (versions int) {
	type seen struct {
		version int64
		data    string
	}
	last := map[layout.Repo]seen{}
	for ; ctx.Err() == nil; time.Sleep(25 * time.Millisecond) {
		for _, repo := range []layout.Repo{layout.Top, layout.Catalog, layout.Package(synth.Name(1)), layout.Package(synth.Name(2))} {
			data, err := storetest.ReadFile(s.Context(), files, repo.Timestamp(), 1<<20)
			var timestamp *role.Role[role.Timestamp]
			if err == nil {
				timestamp, err = role.Decode[role.Timestamp](data)
			}
			before := last[repo]
			if err != nil || timestamp.Version < before.version || timestamp.Version == before.version && string(data) != before.data {
				s.Errorf("%s went from %s to %s: %v", repo, before.data, data, err)
				return versions
			}
			if last[repo] = (seen{timestamp.Version, string(data)}); timestamp.Version > before.version {
				versions++
			}
		}
	}
	return versions
}

func TestServiceSurvivesKill(t *testing.T) {
	const duration = 6 * time.Second
	s := newSite(t)
	process := s.start()
	service, err := api.NewClient(process.URL, s.token, nil)
	s.check(err)
	random := rand.New(rand.NewPCG(7, 7))
	s.endure(service, filepath.Join(s.repo, "public"), duration, func() {
		for start, kills := time.Now(), 0; time.Since(start) < duration || kills < 5; kills++ {
			time.Sleep(time.Duration(random.Int64N(int64(700 * time.Millisecond))))
			process.Kill()
			s.check(process.Start(t.Context()))
		}
	})
	s.check(process.Stop())
}
