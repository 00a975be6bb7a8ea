package client_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/subrepo"
)

// showInPlaceOf serves another bin, honestly signed, under the name and version of a package's.
func (w *world) showInPlaceOf(name, other string) {
	bin := w.binOf(name)
	for w.bins[other].Version < w.bins[bin].Version {
		w.signBin(other, nil)
	}
	for w.bins[bin].Version < w.bins[other].Version {
		w.signBin(bin, nil)
	}
	w.seal(w.top)
	w.putBin(bin, subrepo.Role{Version: w.bins[bin].Version, Data: w.bins[other].Data})
}

func TestAnotherBinProvesNoAbsence(t *testing.T) {
	bothWays(t, func(_ *testing.T, w *world) {
		other := "other"
		for i := 0; w.binOf(other) == w.binOf("lib"); i++ {
			other = fmt.Sprint("other", i)
		}
		w.release(other, linux)
		w.showInPlaceOf("lib", w.binOf(other))
		_ = w.fails(fault.Verification, w.binOf("lib")+" refused")
	})
}

func TestEmptyBinProvesNoAbsenceFromAnother(t *testing.T) {
	bothWays(t, func(_ *testing.T, w *world) {
		names := w.delegation.Bins.Names()
		w.showInPlaceOf("lib", names[slices.IndexFunc(names, func(bin string) bool { return w.bins[bin].Version == 1 })])
		_ = w.fails(fault.Verification, w.binOf("lib")+" refused")
	})
}
