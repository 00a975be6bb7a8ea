// Command measure runs a program and writes its time and peak memory to a file.
//
//	measure FILE PROGRAM ARG...
//
// It is a program of its own because Linux counts a parent's peak memory as
// its child's, and the benchmark's is large.
package main

import (
	"encoding/gob"
	"errors"
	"log"
	"os"
	"os/exec"
	"os/signal"
	"time"

	"github.com/tufshard/tufshard/internal/dev/bench/usage"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) < 3 {
		log.Fatal("usage: measure FILE PROGRAM ARG...")
	}
	err := measure(os.Args[1], exec.Command(os.Args[2], os.Args[3:]...))
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.Exited() {
		os.Exit(exit.ExitCode())
	} else if err != nil {
		log.Fatal(err)
	}
}

func measure(report string, command *exec.Cmd) error {
	command.Stdout, command.Stderr = os.Stdout, os.Stderr
	interrupted := make(chan os.Signal, 1)
	signal.Notify(interrupted, os.Interrupt)
	flushDisks() // or the program's syncs would pay for its predecessor's writes
	began := time.Now()
	if err := command.Start(); err != nil {
		return err
	}
	go func() { <-interrupted; _ = command.Process.Kill() }()
	if err := command.Wait(); err != nil {
		return err
	}
	state := command.ProcessState
	used := usage.Usage{Wall: time.Since(began), User: state.UserTime(), System: state.SystemTime(), PeakBytes: peakBytes(state)}
	file, err := os.Create(report)
	if err != nil {
		return err
	}
	return errors.Join(gob.NewEncoder(file).Encode(used), file.Close())
}
