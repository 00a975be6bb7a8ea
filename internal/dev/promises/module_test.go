//go:build interop

package promises

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// In another module, the compiler refuses any use of internal/.
func TestInteropAnotherModulePublishesRotatesFetchesAndAudits(t *testing.T) {
	const module = "github.com/tufshard/tufshard"
	dir := t.TempDir()
	check := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	source, err := filepath.Abs(project)
	check(err)
	for _, name := range []string{"go.mod", "go.sum", "publisher/example_test.go"} {
		data, err := os.ReadFile(filepath.Join(source, name))
		check(err)
		check(os.WriteFile(filepath.Join(dir, filepath.Base(name)), data, 0o644))
	}
	check(os.CopyFS(filepath.Join(dir, "testdata"), os.DirFS(filepath.Join(source, "publisher", "testdata"))))
	output(t, dir, "go", "mod", "edit", "-module=example.com/user", "-require="+module+"@v0.0.0", "-replace="+module+"="+source)
	if log := output(t, dir, "go", "test", "-v", "."); !strings.Contains(log, "--- PASS: Example") {
		t.Errorf("the example did not run:\n%s", log)
	}
}
