//go:build interop

package interop

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/consumer/audit"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/treetest"
	"github.com/tufshard/tufshard/internal/server/static"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/state/store/storetest"
)

// buckets are two on the real server.
type buckets struct {
	t    *testing.T
	tree store.Store
	env  []string
	// options reach the server directly.
	options store.S3Options
}

func newBuckets(t *testing.T) *buckets {
	t.Parallel()
	b := &buckets{t: t}
	for _, variable := range []string{"PRIVATE", "PUBLIC"} {
		var location string
		location, b.options = storetest.Bucket(t)
		name := strings.Split(location, "/")[2]
		b.env, b.tree = append(b.env, variable+"="+name), publishtest.Must(store.Open(t.Context(), "s3://"+name+"/main", b.options))
	}
	b.env = append(b.env, "PATH="+filepath.Dir(tufshard)+":"+os.Getenv("PATH"), "TMPDIR="+t.TempDir(), "AWS_EC2_METADATA_DISABLED=true",
		"AWS_ACCESS_KEY_ID="+b.options.AccessKey, "AWS_SECRET_ACCESS_KEY="+b.options.SecretKey, "AWS_ENDPOINT_URL="+b.options.Endpoint)
	return b
}

func (b *buckets) shell(dir, script string) string {
	b.t.Helper()
	command := exec.CommandContext(b.t.Context(), "sh", "-ec", script)
	command.Dir, command.Env = dir, b.env
	output, err := command.CombinedOutput()
	if err != nil {
		b.t.Fatalf("%v\n%s", err, output)
	}
	return string(output)
}

// listing audits the tree, and returns its repodata.json.
func (b *buckets) listing(root string) string {
	server := httptest.NewServer(static.Handler(b.tree))
	defer server.Close()
	report := publishtest.Must(audit.Run(b.t.Context(), audit.Options{Channel: server.URL, Root: mustReadFile(b.t, root), Archives: true}))
	if len(report.Findings) > 0 {
		b.t.Errorf("audit found %+v", report.Findings)
	}
	file := publishtest.Must(b.tree.Open(b.t.Context(), "linux-64/repodata.json"))
	defer file.Close()
	return string(publishtest.Must(io.ReadAll(file)))
}

func TestInteropThePageForCI(t *testing.T) {
	b, dir := newBuckets(t), t.TempDir()
	script := fmt.Sprintf("export TUFSHARD_PASSPHRASE=a-test\nmkdir dist more\ncp %q dist/\ncp %q more/\n",
		treetest.ArchiveOf(t, "app", "1", 100), treetest.ArchiveOf(t, "app", "2", 100))
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllSubmatch(mustReadFile(t, "../../../docs/ci.md"), -1) {
		script += string(block[1]) + "\n"
	}
	if b.shell(dir, script+"tufshard renew --all --repo channel"); strings.Count(b.listing(filepath.Join(dir, "channel/root.json")), `"name":"app"`) != 2 {
		t.Error("a package is not listed")
	}
}

// meddler stands between a job and the server, and signals the job at one of its writes.
type meddler struct {
	mu      sync.Mutex
	process *os.Process
	left    int
	signal  syscall.Signal
}

func (m *meddler) atWrite() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.left--; m.left != 0 {
		return
	}
	if _ = m.process.Signal(m.signal); m.signal == syscall.SIGSTOP {
		time.AfterFunc(2500*time.Millisecond, func() { _ = m.process.Signal(syscall.SIGCONT) })
	}
}

func TestInteropEightJobsWhileSomeDieOrPause(t *testing.T) {
	b, home := newBuckets(t), t.TempDir()
	b.shell(home, `tufshard init channel --bins 4 --no-passphrase --store s3://$PUBLIC/main --ledger s3://$PRIVATE/main`)
	settings := append([]byte("ledger_lease = '1s'\n"), mustReadFile(t, filepath.Join(home, "channel/tufshard.toml"))...)
	b.env = append(b.env, strings.Fields(b.shell(home, `for r in registrar content freshness ledger; do
		echo "TUFSHARD_$(echo $r | tr a-z A-Z)_SECRET=$(cat channel/keys/online/$r-*)"; done`))...)

	var contents sync.Map
	upstream, random := httputil.NewSingleHostReverseProxy(publishtest.Must(url.Parse(b.options.Endpoint))), rand.New(rand.NewPCG(15, 1))
	upstream.ErrorHandler = func(http.ResponseWriter, *http.Request, error) {} // a job was killed
	failures := make([]error, 8)
	var jobs sync.WaitGroup
	for i := range failures {
		m := &meddler{left: 1 + random.IntN(16), signal: []syscall.Signal{syscall.SIGKILL, syscall.SIGSTOP, 0}[i%3]}
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			body, err := io.ReadAll(r.Body)
			if r.Body = io.NopCloser(bytes.NewReader(body)); err == nil && r.Method == http.MethodPut && !strings.HasSuffix(r.URL.Path, ".lock") {
				_, path, _ := strings.Cut(r.URL.Path, "/main/")
				if _, _, versioned := layout.Versioned(path); versioned {
					if first, _ := contents.LoadOrStore(path, string(body)); first != string(body) {
						t.Errorf("%s was sent with two contents", path)
					}
				}
				m.atWrite()
			}
			upstream.ServeHTTP(w, r)
		}))
		defer server.Close()
		var output bytes.Buffer
		job := exec.CommandContext(t.Context(), tufshard, "publish", treetest.ArchiveOf(t, fmt.Sprint("p", i/2), fmt.Sprint(i), 1000))
		job.Dir, job.Env, job.Stderr = t.TempDir(), append(slices.Clip(b.env), "AWS_ENDPOINT_URL="+server.URL), &output
		check(t, os.WriteFile(filepath.Join(job.Dir, "tufshard.toml"), settings, 0o600))
		m.mu.Lock()
		check(t, job.Start())
		m.process = job.Process
		m.mu.Unlock()
		jobs.Go(func() {
			if failures[i] = job.Wait(); failures[i] != nil != (m.signal == syscall.SIGKILL) {
				t.Errorf("job %d, with the signal %d: %v\n%s", i, m.signal, failures[i], &output)
			}
		})
	}
	jobs.Wait()
	last := t.TempDir()
	check(t, os.WriteFile(filepath.Join(last, "tufshard.toml"), settings, 0o600))
	b.shell(last, "tufshard renew")
	listing := b.listing(filepath.Join(home, "channel/root.json"))
	for i, err := range failures {
		if file := fmt.Sprintf("p%d-%d-0.conda", i/2, i); err == nil && !strings.Contains(listing, file) {
			t.Errorf("%s is not published", file)
		}
	}
}
