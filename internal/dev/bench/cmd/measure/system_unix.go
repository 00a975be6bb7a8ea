//go:build unix

package main

import (
	"os"
	"runtime"
	"syscall"
)

func flushDisks() { syscall.Sync() }

func peakBytes(state *os.ProcessState) int64 {
	peak := state.SysUsage().(*syscall.Rusage).Maxrss
	if runtime.GOOS != "darwin" {
		peak *= 1024
	}
	return peak
}
