//go:build !unix

package main

import (
	"log"
	"os"
)

func flushDisks() {}

func peakBytes(*os.ProcessState) int64 {
	log.Fatal("peak memory can be measured only on Unix")
	return 0
}
