package load

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"time"
)

// Process is a `tufshard serve --uploads` on loopback, which keeps its port across restarts.
type Process struct {
	Program, Repo string
	Flags         []string
	Log           io.Writer
	// URL is set by the first Start.
	URL string

	command *exec.Cmd
}

// Start returns once the service answers. It is killed when ctx ends.
func (p *Process) Start(ctx context.Context) error {
	address := strings.TrimPrefix(p.URL, "http://")
	if address == "" {
		address = "127.0.0.1:0"
	}
	p.command = exec.CommandContext(ctx, p.Program, append([]string{"serve", "--uploads", "--repo", p.Repo, "--listen", address}, p.Flags...)...)
	p.command.Stderr = p.Log
	stdout, err := p.command.StdoutPipe()
	if err == nil {
		err = p.command.Start()
	}
	if err != nil {
		return err
	}
	line, err := bufio.NewReader(stdout).ReadString('\n')
	if err != nil {
		return fmt.Errorf("the service printed no URL: %w", errors.Join(err, p.command.Wait()))
	}
	if p.URL == "" {
		p.URL = strings.TrimSpace(line)
	}
	return nil
}

// PID is that of the last Start.
func (p *Process) PID() int { return p.command.Process.Pid }

// Signal sends a signal.
func (p *Process) Signal(signal os.Signal) error { return p.command.Process.Signal(signal) }

// Kill ends the process with no warning.
func (p *Process) Kill() {
	_ = p.command.Process.Kill()
	_ = p.command.Wait()
}

// Stop interrupts the process, and fails unless it ends cleanly.
func (p *Process) Stop() error {
	_ = p.Signal(os.Interrupt)
	defer time.AfterFunc(20*time.Second, func() { _ = p.command.Process.Kill() }).Stop()
	return p.command.Wait()
}
