package mirror

import (
	"bytes"
	"testing"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
)

func TestNoticesAndRunExportsComeFromWhatIsSigned(t *testing.T) {
	w := newWorld(t)
	w.Post("hello")
	restoreNotices, restoreExports := w.Put(layout.Notices, []byte("forged")), w.Put(layout.RunExports(linux), []byte("forged"))
	w.update()
	restoreNotices()
	restoreExports()
	w.identical()

	w.SignNotices(`{"notices":[{"message":"\u001b[2J"}]}`)
	w.fails(fault.Verification, "visible text")
	if !bytes.Equal(w.copied(layout.Notices), w.File(layout.Notices)) {
		t.Error("the copy has the refused notices")
	}
	w.SignNotices("")
	if w.update(); tree(t, w.dir)[layout.Notices] != nil {
		t.Error("the copy keeps notices that are no longer signed")
	}
}

func TestAMirrorsOwnNoticesStay(t *testing.T) {
	w := newWorld(t)
	w.update()
	w.put(layout.Notices, []byte("own"))
	if w.update(); string(w.copied(layout.Notices)) != "own" {
		t.Error("they are gone")
	}
	for _, message := range []string{"first", "second"} {
		w.Post(message)
		if w.update(); string(tree(t, w.dir)[ownNotices]) != "own" || !bytes.Equal(w.copied(layout.Notices), w.File(layout.Notices)) {
			t.Errorf("after the %s signed notice, they are not set aside", message)
		}
	}
}
