//go:build interop

package interop

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"encoding/json/v2"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/conda/archive/archivetest"
	"github.com/tufshard/tufshard/internal/dev/upstreamtest"
	"github.com/tufshard/tufshard/internal/publish/treetest"
)

// uploadService is the real program's service, on a new channel.
type uploadService struct {
	*hostedChannel
	// token covers app and nothing else.
	token string
}

func startUploadService(t *testing.T) uploadService {
	s := uploadService{hostedChannel: &hostedChannel{repo: filepath.Join(t.TempDir(), "repo")}}
	s.tufshard(t, "init", s.repo, "--no-passphrase", "--bins", "2")
	s.token = s.tufshard(t, "token", "create", "ci", "--scope", "app", "--repo", s.repo)
	server := exec.CommandContext(t.Context(), tufshard, "serve", "--uploads", "--repo", s.repo, "--listen", "127.0.0.1:0")
	stdout := treetest.Checked(server.StdoutPipe())(t)
	treetest.Succeed(t, server.Start())
	t.Cleanup(func() { _ = server.Wait() })
	s.url = strings.TrimSpace(treetest.Checked(bufio.NewReader(stdout).ReadString('\n'))(t))
	return s
}

// signed returns the hash that fetch finds for a file of app, or "".
func (s uploadService) signed(t *testing.T, file string) string {
	dir := t.TempDir()
	s.tufshard(t, "fetch", "app", "--channel", s.url, "--root", s.root(), "--cache", t.TempDir(), "--subdir", "noarch", "--output", dir)
	var listing struct {
		Conda map[string]struct {
			SHA256 string `json:"sha256"`
		} `json:"packages.conda"`
	}
	treetest.Succeed(t, json.Unmarshal(mustReadFile(t, filepath.Join(dir, "noarch", "repodata.json")), &listing))
	return listing.Conda[filepath.Base(file)].SHA256
}

// behindFaultyLink returns a URL of the service on the way to which a text in each body becomes another.
func (s uploadService) behindFaultyLink(t *testing.T, sent, received string) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		r.Body = io.NopCloser(bytes.NewReader(bytes.Replace(body, []byte(sent), []byte(received), 1)))
		httputil.NewSingleHostReverseProxy(treetest.Checked(url.Parse(s.url))(t)).ServeHTTP(w, r)
	}))
	t.Cleanup(server.Close)
	return server.URL
}

// builtArchive has a note that no checksum in it covers.
func builtArchive(t *testing.T, name, version, note string) (path, sum string) {
	file := name + "-" + version + "-0.conda"
	content := archivetest.Build(t, file, append(upstreamtest.Contents("noarch", name, version, ""), archivetest.File{Name: "info/about.json", Content: "{}"})...)
	content = binary.LittleEndian.AppendUint16(content[:len(content)-2], uint16(len(note))) // the zip's comment
	content = append(content, note...)
	return treetest.WriteInput(t, file, string(content)), digest.Hex(content)
}

// uploadTool returns what the tool prints. flag is "", --force or --skip-existing.
type uploadTool func(t *testing.T, url, token, file, flag string) (string, error)

func rattlerBuild(kind string) uploadTool {
	return func(t *testing.T, url, token, file, flag string) (string, error) {
		python := peerProgram(t, "TUFSHARD_TEST_PYTHON")
		script := treetest.Checked(filepath.Abs("testdata/upload_rattler_build.py"))(t)
		return newUser(t, filepath.Dir(python)).try(filepath.Base(python), script, kind, url, "main", token, file, flag)
	}
}

func pixiUpload(kind, tokenFlag string) uploadTool {
	return func(t *testing.T, url, token, file, flag string) (string, error) {
		args := append([]string{"upload", kind, "--url", url, "--channel", "main", tokenFlag, token, file}, strings.Fields(flag)...)
		output, err := newUser(t, filepath.Join(peerProgram(t, "TUFSHARD_TEST_CONDA"), "bin")).try("pixi", args...)
		return strings.Join(strings.Fields(output), " "), err // it wraps its lines
	}
}

func curlUpload(t *testing.T, url, token, file, flag string) (string, error) {
	curl := treetest.Checked(exec.LookPath("curl"))(t)
	if url += "/main/noarch/"; flag == "--force" {
		url += filepath.Base(file) + "?force=true"
	}
	return newUser(t, filepath.Dir(curl)).try("curl", "-sS", "--fail-with-body", "-T", file, url,
		"-H", "Authorization: Bearer "+token, "-H", "X-Checksum-Sha256: "+digest.Hex(mustReadFile(t, file)))
}

func TestInteropUploaders(t *testing.T) {
	t.Parallel()
	s := startUploadService(t)
	const nothing = "Server responded with error"
	for i, tool := range []struct {
		name   string
		upload uploadTool
		// prints is what it shows of a refusal, with STATUS and WHY filled in.
		prints                    string
		declaresHash, force, skip bool
	}{
		{"prefix", rattlerBuild("prefix"), "STATUS.*WHY", true, true, true},
		{"quetz", rattlerBuild("quetz"), nothing, true, false, false},
		{"artifactory", rattlerBuild("artifactory"), nothing, false, false, false},
		{"pixi prefix", pixiUpload("prefix", "--api-key"), "HTTP STATUS", true, true, true},
		{"pixi artifactory", pixiUpload("artifactory", "--token"), "STATUS.*WHY", false, false, false},
		{"curl", curlUpload, "(?s)STATUS.*WHY|WHY.*STATUS", true, true, false},
	} {
		t.Run(tool.name, func(t *testing.T) {
			version := fmt.Sprint(i + 1)
			file, sum := builtArchive(t, "app", version, "as built")
			rebuilt, rebuiltSum := builtArchive(t, "app", version, "built again")
			leaves := func(want, file, flag string) {
				t.Helper()
				if output, err := tool.upload(t, s.url, s.token, file, flag); err != nil || s.signed(t, file) != want {
					t.Fatalf("%s %s is not as it should be: %v\n%s", filepath.Base(file), flag, err, output)
				}
			}
			leaves(sum, file, "")

			before := s.tufshard(t, "ledger", "journal", "--repo", s.repo)
			fails := func(status, why, url, token, file string) {
				t.Helper()
				why = strings.NewReplacer("STATUS", status, "WHY", why).Replace(tool.prints)
				if output, err := tool.upload(t, url, token, file, ""); err == nil || !regexp.MustCompile(why).MatchString(output) {
					t.Errorf("want a failure with %q: %v\n%s", why, err, output)
				}
			}
			next, _ := builtArchive(t, "app", version+".1", "as built")
			other, _ := builtArchive(t, "lib", version, "")
			fails("409", "already published with other contents", s.url, s.token, rebuilt)
			fails("401", "needs a token", s.url, "", next)
			fails("403", "outside the scope", s.url, s.token, other)
			if tool.declaresHash {
				fails("422", "the file has the hash", s.behindFaultyLink(t, "as built", "tampered"), s.token, next)
			}
			// Cut short where the artifactory uploader, which reads the archive's start, does not notice.
			whole := mustReadFile(t, next)
			fails("422", "zip", s.url, s.token, treetest.WriteInput(t, filepath.Base(next), string(whole[:len(whole)-40])))
			if tool.skip {
				leaves(sum, rebuilt, "--skip-existing")
			}
			if after := s.tufshard(t, "ledger", "journal", "--repo", s.repo); after != before || s.signed(t, next) != "" {
				t.Errorf("the channel has changed:\n%s", after)
			}
			if tool.force {
				leaves(rebuiltSum, rebuilt, "--force")
			}
		})
	}
}

func TestInteropAttestationsWithRattlerAndEarlierReleases(t *testing.T) {
	t.Parallel()
	s := startUploadService(t)
	file, _ := builtArchive(t, "app", "1", "")
	bundle := archivetest.Attestation(filepath.Base(file), mustReadFile(t, file), "ci")
	mustOutput(t, "curl", "-sS", "--fail", "-H", "Authorization: Bearer "+s.token, s.url+"/api/v1/upload/main",
		"-F", "file=@"+file, "-F", "attestation=@"+treetest.WriteInput(t, "bundle.json", bundle))
	mustOutput(t, peerProgram(t, "TUFSHARD_TEST_PYTHON"), "testdata/install_rattler.py", t.TempDir(), "app", s.url+"/main")

	for _, commit := range strings.Fields(string(mustReadFile(t, "../promises/releases.txt"))) {
		released, copied := filepath.Join(peerProgram(t, "TUFSHARD_TEST_RELEASES"), "release-"+commit, "bin", "tufshard"), t.TempDir()
		run := func(program, channel string, args ...string) {
			mustOutput(t, program, append(args, "--channel", channel, "--root", s.root())...)
		}
		run(released, s.url, "fetch", "app", "--cache", t.TempDir())
		run(released, s.url, "audit", "--archives")
		run(released, s.url, "mirror", copied, "--archives", "--cache", t.TempDir())
		run(tufshard, copied, "audit", "--archives")
		run(tufshard, s.url, "mirror", copied, "--archives", "--cache", t.TempDir())
		if got := string(mustReadFile(t, filepath.Join(copied, "noarch", "app-1-0.conda.sigs"))); got != "["+bundle+"]" {
			t.Errorf("the copy has %s", got)
		}
	}
}
