package proxy

import (
	"testing"

	"github.com/tufshard/tufshard/internal/base/layout"
)

func TestNoticesAndRunExportsComeFromWhatIsSigned(t *testing.T) {
	w := newWorld(t)
	w.serves(layout.Notices, []byte(`{"notices":[]}`))
	w.Post("hello")
	w.Advance(DefaultInterval)
	for _, path := range []string{layout.Notices, layout.RunExports(linux), layout.Compressed(layout.RunExports(linux))} {
		want := w.File(path)
		w.Put(path, []byte("forged"))
		w.serves(path, want)
	}
	w.SignNotices(`{"notices":[{"message":"\u001b[2J"}]}`)
	w.Advance(DefaultInterval)
	w.fails(layout.Notices, "visible text")
}
