package proxy

import (
	"cmp"
	"errors"
	"net/url"
	"os"
	"os/exec"
	"os/signal"
	"strings"
	"syscall"

	"golang.org/x/term"
)

// Run runs a command that is to use the proxy at proxyURL, with this process's
// standard streams and signals. It returns the exit code as a shell would.
func Run(command *exec.Cmd, proxyURL string) (code int, err error) {
	address, err := url.Parse(proxyURL)
	if err != nil {
		return 0, err
	}
	// With HTTP_PROXY set, a client would take its "verified" files from that proxy.
	direct := strings.TrimPrefix(cmp.Or(os.Getenv("no_proxy"), os.Getenv("NO_PROXY"))+","+address.Hostname(), ",")
	if strings.HasPrefix(direct, "*,") {
		direct = "*"
	}
	command.Env = append(os.Environ(), "TUFSHARD_PROXY_URL="+proxyURL, "no_proxy="+direct, "NO_PROXY="+direct)
	command.Stdin, command.Stdout, command.Stderr = os.Stdin, os.Stdout, os.Stderr

	signals := make(chan os.Signal, 8)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT)
	defer signal.Stop(signals)
	if err := command.Start(); err != nil {
		return 0, err
	}
	ended := make(chan error, 1)
	go func() { ended <- command.Wait() }()
	for {
		select {
		case received := <-signals:
			if !fromKeyboard(received) {
				_ = command.Process.Signal(received) // it may have just ended
			}
		case err := <-ended:
			return exitCode(err)
		}
	}
}

// fromKeyboard reports whether the terminal has sent the command this signal too.
// A second one would cut short the rollback that the first began.
func fromKeyboard(received os.Signal) bool {
	return (received == os.Interrupt || received == syscall.SIGQUIT) && term.IsTerminal(int(os.Stdin.Fd()))
}

func exitCode(err error) (int, error) {
	exit, ok := errors.AsType[*exec.ExitError](err)
	if !ok {
		return 0, err
	}
	if status, ok := exit.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		return 128 + int(status.Signal()), nil
	}
	return exit.ExitCode(), nil
}
