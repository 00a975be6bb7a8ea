//go:build !linux

package link

import (
	"errors"
	"os/exec"
)

var errNotLinux = errors.New("network namespaces need Linux")

type host struct{}

func newHost(string) (*host, error)     { return nil, errNotLinux }
func (*host) inside(func() error) error { return errNotLinux }
func (*host) join(bool) error           { return errNotLinux }
func (*host) close()                    {}
func (*Server) carry()                  {}
func endWithParent(*exec.Cmd)           {}
