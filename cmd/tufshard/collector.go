package main

import (
	"runtime"
	"runtime/debug"
)

// delayFirstCollection lets the heap reach 80 MB before the collector first runs,
// which most fetches never do. From then on it runs as usual.
func delayFirstCollection() {
	// The cleanup can run late on a busy program. Until then the limit keeps the heap from growing twentyfold.
	percent, limit := debug.SetGCPercent(2000), debug.SetMemoryLimit(-1)
	debug.SetMemoryLimit(min(limit, 112<<20))
	runtime.AddCleanup(new([64]byte), func(struct{}) {
		debug.SetGCPercent(percent)
		debug.SetMemoryLimit(limit)
	}, struct{}{})
}
