package audit_test

import (
	"bytes"
	"context"
	"encoding/pem"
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
	"github.com/tufshard/tufshard/client/audit"
)

const fixture = "../../testdata/format1"

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newChannel copies a healthy channel of the packages app, lib and owned.
func newChannel(t *testing.T) client.Channel {
	t.Parallel()
	root, err := os.ReadFile(fixture + "/repo/root.json")
	channel := client.Channel{URL: t.TempDir(), Root: root}
	check(t, errors.Join(err, os.CopyFS(channel.URL, os.DirFS(fixture+"/repo/public"))))
	return channel
}

// run insists on a verdict of one kind, and on the severity that goes with it.
func run(t *testing.T, channel client.Channel, options audit.Options, verdict error, gravest audit.Severity) []audit.Finding {
	t.Helper()
	report, err := audit.Run(t.Context(), channel, options)
	check(t, err)
	var got audit.Severity
	if len(report.Findings) > 0 {
		got = report.Findings[0].Severity
	}
	if !errors.Is(report.Err(), verdict) || got != gravest {
		t.Fatalf("want %v and %q, got %v and %v", verdict, gravest, report.Err(), report.Findings)
	}
	return report.Findings
}

func TestDamage(t *testing.T) {
	channel := newChannel(t)
	check(t, os.Remove(filepath.Join(channel.URL, "tuf/packages/lib/timestamp.json")))
	want := []audit.Finding{{Severity: audit.Damage, Kind: "missing", Package: "lib", File: "tuf/packages/lib/timestamp.json",
		Message: "it is missing", Repair: "tufshard reindex --update lib"}}
	if got := run(t, channel, audit.Options{}, client.ErrVerification, audit.Damage); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	var progress [2]int
	run(t, channel, audit.Options{Packages: []string{"app", "owned"}, Progress: func(done, total int) { progress = [2]int{done, total} }}, nil, "")
	if progress != [2]int{2, 2} {
		t.Errorf("progress ended at %v", progress)
	}
}

func TestExpiry(t *testing.T) {
	run(t, newChannel(t), audit.Options{At: time.Now().AddDate(200, 0, 0)}, client.ErrExpired, audit.Expiry)
}

func TestAHintIsNoFailure(t *testing.T) {
	channel := newChannel(t)
	check(t, os.WriteFile(filepath.Join(channel.URL, "tuf/packages/app/hints.msgpack.zst"), []byte("junk"), 0o644))
	run(t, channel, audit.Options{}, nil, audit.Hint)
}

func TestAPrivateServerThatFailsForOnePackage(t *testing.T) {
	channel := newChannel(t)
	files := http.FileServer(http.Dir(channel.URL))
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.Header.Get("Authorization") != "Bearer secret":
			w.WriteHeader(http.StatusUnauthorized)
		case strings.Contains(r.URL.Path, "/packages/lib/"):
			w.WriteHeader(http.StatusNotImplemented)
		default:
			files.ServeHTTP(w, r)
		}
	}))
	defer server.Close()
	options := audit.Options{CAFile: filepath.Join(t.TempDir(), "ca.pem"), Concurrency: 2}
	check(t, os.WriteFile(options.CAFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o644))
	channel.URL, channel.Token = server.URL, "secret"
	run(t, channel, options, client.ErrUnavailable, audit.Unreachable)
}

func TestSinceShowsWhatWentBack(t *testing.T) {
	channel := newChannel(t)
	file := filepath.Join(t.TempDir(), "saved")
	run(t, channel, audit.Options{Save: file}, nil, "")
	saved, err := os.ReadFile(file)
	check(t, err)
	check(t, os.WriteFile(file, bytes.Replace(saved, []byte(`"timestamp":{"version":`), []byte(`"timestamp":{"version":9`), 1), 0o644))
	if got := run(t, channel, audit.Options{Since: file}, client.ErrVerification, audit.Damage); len(got) != 1 || got[0].Kind != "went_back" {
		t.Error(got)
	}
}

func TestWhenThereCanBeNoAudit(t *testing.T) {
	good := newChannel(t)
	altered := bytes.Replace(good.Root, []byte(`"expires":"2`), []byte(`"expires":"3`), 1)
	for name, test := range map[string]struct {
		channel client.Channel
		options audit.Options
		want    error
	}{
		"mirrors":              {client.Channel{URL: good.URL, Root: good.Root, Mirrors: []string{good.URL}}, audit.Options{}, client.ErrInput},
		"no root":              {client.Channel{URL: good.URL}, audit.Options{}, client.ErrInput},
		"an altered root":      {client.Channel{URL: good.URL, Root: altered}, audit.Options{}, client.ErrVerification},
		"no channel":           {client.Channel{URL: t.TempDir(), Root: good.Root}, audit.Options{}, client.ErrUnavailable},
		"no such package":      {good, audit.Options{Packages: []string{"nothing"}}, client.ErrNotFound},
		"no saved audit":       {good, audit.Options{Since: filepath.Join(t.TempDir(), "none")}, client.ErrInput},
		"nowhere to save":      {good, audit.Options{Save: filepath.Join(t.TempDir(), "none", "saved")}, client.ErrInput},
		"negative timeout":     {good, audit.Options{Timeout: -1}, client.ErrInput},
		"negative concurrency": {good, audit.Options{Concurrency: -1}, client.ErrInput},
	} {
		if report, err := audit.Run(t.Context(), test.channel, test.options); report != nil || !errors.Is(err, test.want) {
			t.Errorf("%s: want %v, got %v", name, test.want, err)
		}
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if report, err := audit.Run(ctx, good, audit.Options{}); report != nil || !errors.Is(err, context.Canceled) {
		t.Errorf("after its context ended: %v", err)
	}
}
