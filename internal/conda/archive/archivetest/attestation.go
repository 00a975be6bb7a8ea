package archivetest

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
)

// Attestation returns a Sigstore bundle with CEP 27's statement about an archive. Its signature is only the signer's name.
func Attestation(fileName string, content []byte, signer string) string {
	statement := fmt.Sprintf(`{"_type":"https://in-toto.io/Statement/v1","subject":[{"name":%q,"digest":{"sha256":"%x"}}],`+
		`"predicateType":"https://schemas.conda.org/attestations-publish-1.schema.json"}`, fileName, sha256.Sum256(content))
	return Bundle(statement, signer)
}

// Bundle wraps an in-toto statement.
func Bundle(statement, signer string) string {
	encode := base64.StdEncoding.EncodeToString
	return fmt.Sprintf(`{"mediaType": "application/vnd.dev.sigstore.bundle.v0.3+json", "verificationMaterial": {"publicKey": {"hint": ""}},
  "dsseEnvelope": {"payload": %q, "payloadType": "application/vnd.in-toto+json", "signatures": [{"sig": %q}]}}`, encode([]byte(statement)), encode([]byte(signer)))
}
