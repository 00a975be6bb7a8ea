package static

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/text"
)

const (
	headerTimeout   = 10 * time.Second
	idleTimeout     = 2 * time.Minute
	stallTimeout    = time.Minute
	shutdownTimeout = 10 * time.Second
)

// Endpoint says where to listen.
type Endpoint struct {
	// Address is HOST:PORT. Port 0 picks a free one.
	Address string
	// CertFile and KeyFile are PEM files that turn on TLS and HTTP/2.
	CertFile, KeyFile string
}

// Listener is an open port. Serve or Close it.
type Listener struct {
	// URL has no trailing slash.
	URL    string
	socket net.Listener
	tls    *tls.Config
	stall  time.Duration
}

// Listen opens the port, so that the URL is known before anything is served.
func Listen(at Endpoint) (*Listener, error) {
	config, err := at.tlsConfig()
	if err != nil {
		return nil, err
	}
	host, port, err := net.SplitHostPort(at.Address)
	if err == nil {
		_, err = net.LookupPort("tcp", port)
	}
	if err != nil {
		return nil, fault.Input.Errorf("--listen must be HOST:PORT, such as 127.0.0.1:8080: %w", err)
	}
	socket, err := net.Listen("tcp", at.Address)
	if err != nil {
		return nil, fmt.Errorf("%w; choose another address with --listen", err)
	}
	bound := socket.Addr().(*net.TCPAddr)
	if bound.IP.IsUnspecified() {
		host = "localhost"
	}
	scheme := "http://"
	if config != nil {
		scheme = "https://"
	}
	url := scheme + net.JoinHostPort(host, fmt.Sprint(bound.Port))
	return &Listener{URL: url, socket: socket, tls: config, stall: stallTimeout}, nil
}

func (at Endpoint) tlsConfig() (*tls.Config, error) {
	if at.CertFile == "" && at.KeyFile == "" {
		return nil, nil
	}
	if at.CertFile == "" || at.KeyFile == "" {
		return nil, fault.Input.Errorf("--tls-cert and --tls-key go together")
	}
	pair, err := loadKeyPair(at.CertFile, at.KeyFile)
	if err != nil {
		return nil, fault.Input.Errorf("load the certificate %s with the key %s: %w", at.CertFile, at.KeyFile, err)
	}
	return &tls.Config{Certificates: []tls.Certificate{pair}, MinVersion: tls.VersionTLS12}, nil
}

// Close frees the port.
func (l *Listener) Close() error { return l.socket.Close() }

// Serve answers until ctx ends, and then gives running requests ten seconds.
func (l *Listener) Serve(ctx context.Context, handler http.Handler) error {
	server := &http.Server{
		Handler:           dropStalled(handler, l.stall),
		TLSConfig:         l.tls,
		ReadHeaderTimeout: headerTimeout,
		IdleTimeout:       idleTimeout,
		MaxHeaderBytes:    64 << 10,
		HTTP2:             &http.HTTP2Config{MaxConcurrentStreams: 1000, WriteByteTimeout: l.stall},
		ErrorLog:          slog.NewLogLogger(slog.Default().Handler(), slog.LevelWarn),
	}
	defer server.Close()
	stopped := make(chan error, 1)
	go func() {
		if l.tls != nil {
			stopped <- server.ServeTLS(l.socket, "", "")
		} else {
			stopped <- server.Serve(l.socket)
		}
	}()
	select {
	case err := <-stopped:
		return err
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownTimeout)
	defer cancel()
	_ = server.Shutdown(grace) // Close ends whatever outlasts it
	if err := <-stopped; !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

const maxPEMSize = 1 << 20

func loadKeyPair(certFile, keyFile string) (tls.Certificate, error) {
	cert, err := text.ReadFile(certFile, maxPEMSize)
	if err != nil {
		return tls.Certificate{}, err
	}
	key, err := text.ReadFile(keyFile, maxPEMSize)
	if err != nil {
		return tls.Certificate{}, err
	}
	return tls.X509KeyPair(cert, key)
}
