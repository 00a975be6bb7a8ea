package link

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// The server's two addresses. URL speaks HTTP/2 over TLS, and HTTP1URL only HTTP/1.1 over TLS.
const (
	URL      = "https://" + Host
	HTTP1URL = URL + ":8443"
)

// settings are those of docs/hosting.md, but that clients must revalidate every mutable file.
const settings = `daemon off; master_process off; pid nginx.pid;
events { worker_connections 4096; }
http {
	client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
	log_format answer '$uri $status $body_bytes_sent';
	access_log requests answer buffer=1m flush=20ms;
	server {
		listen 443 ssl http2;
		listen 8443 ssl;
		ssl_protocols TLSv1.3;
		ssl_certificate %q;
		ssl_certificate_key %q;
		keepalive_requests 100000;
		root %q;
		default_type application/octet-stream;
		log_not_found off;
		location ~ "/[0-9a-f]{64}\.[^/]*\.(json|zst)$|^/tuf/.*/[0-9]+\.[^/]+\.json(\.zst)?$" {
			add_header Cache-Control "public, max-age=31536000, immutable";
		}
		location / {
			add_header Cache-Control "public, max-age=0";
		}
	}
}
`

// Request is one answered request.
type Request struct {
	Path   string
	Status int
	Body   int64
}

// Traffic is what crossed the wire.
type Traffic struct {
	Requests []Request
	// Bytes is both directions, with TLS and HTTP but without TCP/IP headers.
	Bytes int64
}

// Options say what to serve.
type Options struct {
	// Nginx is the program, and Work an empty folder for its files.
	Nginx, Work string
	Folder      string
	// The certificate must be for Host.
	CertFile, KeyFile string
}

// Server is nginx, the wire, and a place for clients at its other end.
type Server struct {
	server, clients *host
	nginx           *exec.Cmd
	log             *os.File

	shape    atomic.Pointer[Shape]
	ways     [2]direction
	stopping atomic.Bool
	carrying sync.WaitGroup
}

// Serve starts a server. Close it.
func Serve(o Options) (_ *Server, err error) {
	s := &Server{nginx: exec.Command(o.Nginx, "-p", o.Work, "-c", "nginx.conf", "-e", "stderr")}
	s.nginx.Stderr = os.Stderr
	endWithParent(s.nginx)
	if s.server, err = newHost(Host); err == nil {
		s.clients, err = newHost("192.0.2.2")
	}
	if err == nil {
		s.log, err = os.Create(filepath.Join(o.Work, "requests"))
	}
	if err == nil {
		err = errors.Join(s.SetShape(Shape{}), os.WriteFile(filepath.Join(o.Work, "nginx.conf"), fmt.Appendf(nil, settings, o.CertFile, o.KeyFile, o.Folder), 0o644))
	}
	if err == nil {
		s.carrying.Go(s.carry)
		err = s.server.inside(s.start)
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Server) start() error {
	err := s.nginx.Start()
	for tries := 0; s.nginx.Process != nil && tries < 500; tries++ {
		var conn net.Conn
		if conn, err = net.Dial("tcp", Host+":443"); err == nil {
			return conn.Close()
		}
		time.Sleep(20 * time.Millisecond)
	}
	return fmt.Errorf("nginx did not start: %w", err)
}

// Close stops the server, and ends the namespaces.
func (s *Server) Close() {
	if s.nginx.Process != nil {
		_, _ = s.nginx.Process.Kill(), s.nginx.Wait()
	}
	s.stopping.Store(true)
	s.carrying.Wait()
	for _, h := range []*host{s.server, s.clients} {
		if h != nil {
			h.close()
		}
	}
	_ = s.log.Close()
}

// AsClient calls do on a thread whose sockets and child processes are at the far end of the wire.
func (s *Server) AsClient(do func() error) error { return s.clients.inside(do) }

// SetShape changes the wire.
func (s *Server) SetShape(shape Shape) error {
	s.shape.Store(&shape)
	return errors.Join(s.server.join(shape.Loss == 0), s.clients.join(shape.Loss == 0)) // segments are lost one by one
}

// Take waits for what is on the wire and in nginx's buffer, and returns the traffic since the last call.
func (s *Server) Take() (traffic Traffic, err error) {
	time.Sleep(s.shape.Load().RoundTrip + 30*time.Millisecond)
	traffic.Bytes = s.ways[0].payload.Swap(0) + s.ways[1].payload.Swap(0)
	lines, err := io.ReadAll(s.log)
	for line := range strings.Lines(string(lines)) {
		var r Request
		if _, err := fmt.Sscanf(line, "/%s %d %d", &r.Path, &r.Status, &r.Body); err != nil {
			return traffic, fmt.Errorf("nginx logged %q: %w", line, err)
		}
		traffic.Requests = append(traffic.Requests, r)
	}
	return traffic, err
}
