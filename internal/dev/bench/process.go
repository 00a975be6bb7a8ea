package bench

import (
	"bytes"
	"context"
	_ "embed"
	"encoding/gob"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/tufshard/tufshard/internal/dev/bench/link"
	"github.com/tufshard/tufshard/internal/dev/bench/usage"
)

//go:embed bench_peers.py
var peers []byte

const processTimeout = 30 * time.Minute

// sample is one run of one side.
type sample struct {
	usage.Usage
	traffic link.Traffic
	records int64 // how many it found, where that is known
	stdout  string
}

func (r *run) program(name string) string { return filepath.Join(r.Bin, name) }

func (r *run) tufshard(args ...string) (sample, error) {
	return r.measure(r.program("tufshard"), args...)
}

// measure runs a program to its end. It is not for concurrent use.
func (r *run) measure(program string, args ...string) (sample, error) {
	ctx, cancel := context.WithTimeout(r.ctx, processTimeout)
	defer cancel()
	report := filepath.Join(r.scratch, "usage")
	command := exec.CommandContext(ctx, r.program("measure"), append([]string{report, program}, args...)...)
	command.Cancel = func() error { return command.Process.Signal(os.Interrupt) }
	// Every side trusts the one certificate, and loads no others.
	command.Env = append(os.Environ(), "SSL_CERT_FILE="+r.certFile, "SSL_CERT_DIR="+os.DevNull,
		"NO_PROXY=127.0.0.1,"+link.Host, "no_proxy=127.0.0.1,"+link.Host,
		"AWS_EC2_METADATA_DISABLED=true", "AWS_ACCESS_KEY_ID=bench", "AWS_SECRET_ACCESS_KEY=bench", "AWS_SESSION_TOKEN=")
	// A pipe would make the program wait for this one.
	stdout, err := os.Create(report + ".stdout")
	if err != nil {
		return sample{}, err
	}
	defer stdout.Close()
	var stderr bytes.Buffer
	command.Stdout, command.Stderr = stdout, &stderr
	if err := command.Run(); err != nil {
		text := strings.TrimSpace(stderr.String())
		return sample{}, fmt.Errorf("%s: %w: %s", filepath.Base(program), err, text[max(0, len(text)-400):])
	}
	printed, err := os.ReadFile(stdout.Name())
	if err != nil {
		return sample{}, err
	}
	s := sample{stdout: string(printed)}
	data, err := os.ReadFile(report)
	if err == nil {
		err = gob.NewDecoder(bytes.NewReader(data)).Decode(&s.Usage)
	}
	return s, err
}

// python runs a side of bench_peers.py, and takes the times that it reports.
// The peak memory remains the whole interpreter's.
func (r *run) python(args ...string) (sample, error) {
	if r.Python == "" {
		return sample{}, errors.New("no Python with the peers: use `make bench`, or -python")
	}
	s, err := r.measure(r.Python, append([]string{r.peersFile()}, args...)...)
	if err != nil {
		return s, err
	}
	var wall, user, system float64
	if _, err := fmt.Sscan(s.stdout, &s.records, &wall, &user, &system); err != nil {
		return s, fmt.Errorf("%s printed %.100q", args[0], s.stdout)
	}
	s.Wall, s.User, s.System = seconds(wall), seconds(user), seconds(system)
	return s, nil
}

func seconds(s float64) time.Duration { return time.Duration(s * float64(time.Second)) }
