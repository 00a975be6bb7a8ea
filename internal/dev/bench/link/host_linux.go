package link

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// host is a network namespace with loopback and one end of the wire.
type host struct {
	// work runs on the one thread that is in the namespace.
	work chan func()
	tun  int
}

func newHost(address string) (*host, error) {
	h := &host{work: make(chan func()), tun: -1}
	go func() {
		runtime.LockOSThread() // for good, so that the thread ends with the goroutine
		for do := range h.work {
			do()
		}
	}()
	if err := h.inside(func() error { return h.setUp(address) }); err != nil {
		h.close()
		return nil, fmt.Errorf("making a network namespace, which needs root or 'unshare --map-root-user': %w", err)
	}
	return h, nil
}

func (h *host) inside(do func() error) error {
	done := make(chan error)
	h.work <- func() { done <- do() }
	return <-done
}

func (h *host) setUp(address string) (err error) {
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		return err
	}
	if h.tun, err = unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0); err != nil {
		return err
	}
	device, err := unix.NewIfreq("wire")
	if err != nil {
		return err
	}
	device.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI | unix.IFF_VNET_HDR)
	if err := unix.IoctlIfreq(h.tun, unix.TUNSETIFF, device); err != nil {
		return err
	}
	ip := exec.Command("ip", "-batch", "-")
	ip.Stdin = strings.NewReader("link set lo up\nlink set wire txqueuelen 10000 up\naddress add " + address + "/24 dev wire\n")
	if output, err := ip.CombinedOutput(); err != nil {
		return fmt.Errorf("ip: %w: %s", err, output)
	}
	// Or a connection would begin with what the one before has learnt.
	return os.WriteFile("/proc/sys/net/ipv4/tcp_no_metrics_save", []byte("1"), 0)
}

// join lets the kernel pass many segments as one packet, or makes it stop.
func (h *host) join(segments bool) error {
	offload := unix.TUN_F_CSUM
	if segments {
		offload |= unix.TUN_F_TSO4
	}
	return unix.IoctlSetInt(h.tun, unix.TUNSETOFFLOAD, offload)
}

func (h *host) close() {
	close(h.work)
	_ = unix.Close(h.tun)
}

// carry moves packets both ways until the server is stopping. It has a thread of its own,
// and waits in the kernel, since Go's timers are a millisecond apart.
func (s *Server) carry() {
	runtime.LockOSThread()
	_ = unix.Setpriority(unix.PRIO_PROCESS, 0, -20) // where allowed: a real wire does not wait for the CPU
	type packet struct {
		frame   []byte
		arrives time.Time
	}
	var inFlight [2][]packet
	ends := []unix.PollFd{{Fd: int32(s.clients.tun), Events: unix.POLLIN}, {Fd: int32(s.server.tun), Events: unix.POLLIN}}
	buffer := make([]byte, frameHeader+1<<16)
	for !s.stopping.Load() {
		wait := 50 * time.Millisecond
		for way, end := range ends {
			for end.Revents != 0 {
				n, err := unix.Read(int(end.Fd), buffer)
				if err != nil {
					break
				}
				if arrives, ok := s.ways[way].admit(buffer[:n], *s.shape.Load(), time.Now()); ok {
					inFlight[way] = append(inFlight[way], packet{slices.Clone(buffer[:n]), arrives})
				}
			}
			for ; len(inFlight[way]) > 0 && !inFlight[way][0].arrives.After(time.Now()); inFlight[way] = inFlight[way][1:] {
				_, _ = unix.Write(int(ends[1-way].Fd), inFlight[way][0].frame) // TCP sends it again
			}
			if len(inFlight[way]) > 0 {
				wait = min(wait, time.Until(inFlight[way][0].arrives))
			}
		}
		if _, err := unix.Ppoll(ends, new(unix.NsecToTimespec(int64(max(wait, 0)))), nil); err != nil && !errors.Is(err, unix.EINTR) {
			return
		}
	}
}

// endWithParent keeps nginx from outliving a benchmark that is killed.
func endWithParent(command *exec.Cmd) {
	command.SysProcAttr = &unix.SysProcAttr{Pdeathsig: unix.SIGKILL}
}
