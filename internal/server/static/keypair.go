package static

import (
	"crypto/tls"

	"github.com/tufshard/tufshard/internal/textfile"
)

const maxPEMSize = 1 << 20

func loadKeyPair(certFile, keyFile string) (tls.Certificate, error) {
	cert, err := textfile.ReadFile(certFile, maxPEMSize)
	if err != nil {
		return tls.Certificate{}, err
	}
	key, err := textfile.ReadFile(keyFile, maxPEMSize)
	if err != nil {
		return tls.Certificate{}, err
	}
	return tls.X509KeyPair(cert, key)
}
