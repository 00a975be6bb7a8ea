package proxy

import "testing"

func TestAttestationsAreHeldToTheRecord(t *testing.T) {
	w := newWorld(t)
	first := w.Attest(w.app, "ci")
	second := w.Attest(w.app, "reviewer")
	w.Put(w.app+".sigs", w.File(first))
	w.Put(w.lib+".sigs", w.File(first))

	restore := w.Put(second, w.File(first))
	w.fails(second, "where the record has")
	w.fails(w.app+".sigs", "where the record has")
	restore()
	w.serves(second, w.File(second))
	w.serves(w.app+".sigs", w.File(second))
	w.lacks(first)
	w.lacks(w.lib + ".sigs")
}
