package main

import (
	"bufio"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/state/remembered"
)

func TestATokenGoesOnlyToItsChannel(t *testing.T) {
	t.Parallel()
	var sent sync.Map
	u, home := publishtest.New(t), t.TempDir()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		sent.Store("last", r.Header.Get("Authorization"))
		http.StripPrefix("/"+strings.Split(r.URL.Path, "/")[1], http.FileServer(http.Dir(u.Public))).ServeHTTP(w, r)
	}))
	defer server.Close()
	tokenOf := func(variable string, args ...string) any {
		command := exec.Command("tufshard", append(args, "--channels", filepath.Join(home, "channels.toml"), "--cache", t.TempDir())...)
		command.Env = append(os.Environ(), "HOME="+home, "CONDARC=", "TUFSHARD_CHANNEL_TOKEN=variable", "TUFSHARD_CHANNEL="+variable)
		if output, err := command.CombinedOutput(); err != nil {
			t.Fatalf("%q: %v: %s", args, err, output)
		}
		token, _ := sent.Load("last")
		return token
	}
	u.WriteFile(filepath.Join(home, "token"), []byte("file\n"))
	tokenOf("", "channel", "add", "plain", server.URL+"/plain", "--root", u.Config.RootFile())
	tokenOf("", "channel", "add", "private", server.URL+"/private", "--root", u.Config.RootFile(), "--token-file", filepath.Join(home, "token"))
	got := fmt.Sprintf("%q", []any{tokenOf("", "index", "-c", "private"), tokenOf("plain", "index"), tokenOf("private", "index", "-c", "plain")})
	if want := `["Bearer file" "Bearer variable" ""]`; got != want {
		t.Errorf("it sent %s, want %s", got, want)
	}
}

func TestThePluginsProxyIsPrivateAndEndsWithItsInput(t *testing.T) {
	t.Parallel()
	u, file := publishtest.New(t), filepath.Join(t.TempDir(), "channels.toml")
	publishtest.Must(remembered.Files{Own: file}.Add(t.Context(), remembered.Channel{Name: "main", URL: u.Public, Root: string(u.Root)}))
	helper := exec.CommandContext(t.Context(), "tufshard", "conda-plugin", "--channels", file, "--cache", t.TempDir())
	questions, answers := publishtest.Must(helper.StdinPipe()), publishtest.Must(helper.StdoutPipe())
	if err := helper.Start(); err != nil {
		t.Fatal(err)
	}
	fmt.Fprintln(questions, "{}")
	private := regexp.MustCompile(`(http://[^/]+)/\w+`).FindStringSubmatch(publishtest.Must(bufio.NewReader(answers).ReadString('\n')))
	for prefix, want := range map[string]int{private[0]: http.StatusOK, private[1]: http.StatusNotFound} {
		response, err := http.Get(prefix + "/main/noarch/repodata.json")
		if err != nil {
			t.Fatal(err)
		}
		if response.Body.Close(); response.StatusCode != want {
			t.Errorf("%s: %s", prefix, response.Status)
		}
	}
	if err := errors.Join(questions.Close(), helper.Wait()); err != nil {
		t.Error(err)
	}
}
