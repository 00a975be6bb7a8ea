package remembered_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/state/remembered"
)

func TestAddsAtOnceLoseNothing(t *testing.T) {
	files, root := remembered.Files{Own: filepath.Join(t.TempDir(), "new", "channels.toml")}, string(publishtest.New(t).Root)
	var adding sync.WaitGroup
	for i := range 8 {
		adding.Go(func() {
			if _, err := files.Add(t.Context(), remembered.Channel{Name: fmt.Sprint("c", i), URL: fmt.Sprint("https://conda.test/", i), Root: root}); err != nil {
				t.Error(err)
			}
		})
	}
	adding.Wait()
	if all, err := files.Load(); len(all) != 8 || all[7].Root != root {
		t.Errorf("%d channels, %v", len(all), err)
	}
}

func TestEditsKeepCommentsLinksAndSecrets(t *testing.T) {
	dir, root := t.TempDir(), string(publishtest.New(t).Root)
	files, target := remembered.Files{Own: filepath.Join(dir, "channels.toml")}, filepath.Join(dir, "dotfile")
	mine := "# mine\n\n# about a\n[[channel]]\nname = 'a' # short\nurl = 'tree'\nroot = '" + root + "'\n\n# [[channel]]\n# name = 'old'\n"
	if err := errors.Join(os.WriteFile(target, []byte(mine), 0o644), os.Symlink(target, files.Own)); err != nil {
		t.Fatal(err)
	}
	publishtest.Must(files.Add(t.Context(), remembered.Channel{Name: "b", URL: "https://conda.test/t/sesame/b", Root: root}))
	if info := publishtest.Must(os.Stat(target)); info.Mode().Perm() != 0o600 {
		t.Errorf("a token is in a file of mode %v", info.Mode())
	}
	if all := publishtest.Must(files.Load()); all[0].URL != filepath.Join(dir, "tree") {
		t.Errorf("a relative folder is %s", all[0].URL)
	}
	for _, step := range [][2]string{{"b", mine + "\n"}, {"a", "# mine\n\n# about a\n# [[channel]]\n# name = 'old'\n\n"}} {
		err := files.Remove(t.Context(), step[0])
		if got := publishtest.Must(os.ReadFile(target)); err != nil || string(got) != step[1] {
			t.Errorf("without %s it is %q: %v", step[0], got, err)
		}
	}
}
