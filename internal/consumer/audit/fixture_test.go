package audit_test

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/conda/patch"
	"github.com/tufshard/tufshard/internal/consumer/audit"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/internal/dev/bench/synth"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/repair"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
)

const linux, noarch = "linux-64", "noarch"

var record = publishtest.NewRecord

// channel is a real channel, with the inputs that repairs need.
type channel struct {
	*publishtest.Channel
	t               *testing.T
	input, archives string
	patches         map[string]*patch.Instructions
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

// newChannel has app, which needs lib, which needs base.
func newChannel(t *testing.T, configure ...func(*publish.InitOptions)) *channel {
	t.Helper()
	t.Parallel()
	c := &channel{Channel: publishtest.New(t, configure...), t: t}
	c.input = publishtest.Folder(t, record(linux, "app", "1", "lib"), record(linux, "lib", "1", "base"), record(linux, "lib", "2", "base"), record(noarch, "base", "1"))
	must(release.Publish(t.Context(), c.Publisher, publishtest.Read(t, c.input), release.AddOptions{}))
	return c
}

func (c *channel) patch(instructions string) {
	c.patches = map[string]*patch.Instructions{linux: must(patch.Parse([]byte(instructions)))}
	must(release.Patch(c.t.Context(), c.Publisher, c.patches, false))
}

func (c *channel) retract(action release.Action, selector string) {
	must(release.Retract(c.t.Context(), c.Publisher, action, []string{selector}, release.RetractOptions{}))
}

func (c *channel) changeKeys(request rekey.Request) {
	must(rekey.Change(c.t.Context(), c.Publisher, request, &keyring.Offline{Dir: c.Config.OfflineKeys()}))
}

func (c *channel) rotate(roles ...string) { c.changeKeys(rekey.Request{Rotate: roles}) }

func (c *channel) revoke(roles ...string) {
	c.changeKeys(rekey.Request{Rotate: roles, Revoke: true})
}

func (c *channel) addArchive(size int64) string {
	r := synth.Record{Name: "tool", Version: "1", Build: "0", Subdir: noarch, Size: size}
	c.archives = c.t.TempDir()
	check(os.WriteFile(filepath.Join(c.archives, r.FileName()), must(r.Archive()), 0o644))
	must(release.Publish(c.t.Context(), c.Publisher, publishtest.Read(c.t, c.archives), release.AddOptions{Replace: true}))
	return noarch + "/" + r.FileName()
}

func (c *channel) path(file string) string { return filepath.Join(c.Public, filepath.FromSlash(file)) }

func (c *channel) read(file string) []byte { return must(os.ReadFile(c.path(file))) }

// write replaces a file, or with nil deletes it.
func (c *channel) write(file string, data []byte) {
	if err := os.Remove(c.path(file)); !errors.Is(err, fs.ErrNotExist) {
		check(err)
	}
	if data != nil {
		check(os.MkdirAll(filepath.Dir(c.path(file)), 0o755))
		check(os.WriteFile(c.path(file), data, 0o644))
	}
}

func (c *channel) files() map[string][]byte {
	files := map[string][]byte{}
	check(fs.WalkDir(os.DirFS(c.Public), ".", func(file string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && !strings.HasPrefix(file, ".") && file != layout.FrontPage {
			files[file] = c.read(file)
		}
		return err
	}))
	return files
}

// restore makes the tree what files says.
func (c *channel) restore(files map[string][]byte) {
	now := c.files()
	for file := range now {
		if files[file] == nil {
			c.write(file, nil)
		}
	}
	for file, data := range files {
		if sha256.Sum256(now[file]) != sha256.Sum256(data) {
			c.write(file, data)
		}
	}
}

func (c *channel) options(change ...func(*audit.Options)) audit.Options {
	options := audit.Options{Channel: c.Public, Root: c.Root, At: c.Now(), Pause: time.Millisecond}
	for _, apply := range change {
		apply(&options)
	}
	return options
}

func (c *channel) audit(change ...func(*audit.Options)) *audit.Report {
	return must(audit.Run(c.t.Context(), c.options(change...)))
}

// repair does what a finding's command does. The scripts of the command line check the commands themselves.
func (c *channel) repair(f finding.Finding) (err error) {
	ctx, words := c.t.Context(), strings.Fields(f.Repair)
	switch {
	case strings.HasPrefix(f.Repair, "tufshard reindex"):
		var options repair.ReindexOptions
		if i := slices.Index(words, "--update"); i >= 0 {
			options.Update = words[i+1 : i+2]
		}
		if slices.Contains(words, "--from") {
			options.From = []*ingest.Batch{publishtest.Read(c.t, c.input)}
		}
		_, err = repair.Reindex(ctx, c.Publisher, options)
	case f.Repair == "tufshard patch --subdir linux-64 FILE":
		_, err = release.Patch(ctx, c.Publisher, c.patches, false)
	case f.Repair == "tufshard publish --replace ARCHIVE":
		_, err = release.Publish(ctx, c.Publisher, publishtest.Read(c.t, c.archives), release.AddOptions{Replace: true})
	case f.Repair == "tufshard renew":
		_, err = upkeep.Renew(ctx, c.Publisher, false)
	case strings.HasPrefix(f.Repair, "tufshard key rotate") && words[4] == "--revoke":
		c.revoke(words[3])
	default:
		err = fmt.Errorf("unknown repair %q", f.Repair)
	}
	return err
}

// expect compares findings, each as "SEVERITY KIND PACKAGE FILE", with patterns for filepath.Match.
func expect(t *testing.T, report *audit.Report, want ...string) {
	t.Helper()
	left := slices.Clone(want)
	for _, f := range report.Findings {
		text := strings.Join(strings.Fields(fmt.Sprint(f.Severity, " ", f.Kind, " ", f.Package, " ", f.File)), " ")
		if i := slices.IndexFunc(left, func(pattern string) bool { return must(filepath.Match(pattern, text)) }); i >= 0 {
			left = slices.Delete(left, i, i+1)
		} else {
			t.Errorf("unexpected: %s: %s", text, f.Message)
		}
	}
	for _, pattern := range left {
		t.Errorf("not found: %s", pattern)
	}
}
