package static

import (
	"crypto/tls"

	"github.com/tufshard/tufshard/internal/base/text"
)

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
