//go:build interop

package main

// Each fake serves one key on loopback to the made-up credentials that it returns.

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"cloud.google.com/go/kms/apiv1/kmspb"
	"github.com/go-jose/go-jose/v4"
	"github.com/sigstore/sigstore/pkg/cryptoutils"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

const token = "made-up"

func file(t *testing.T, name string, content []byte) string {
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, content, 0o700); err != nil {
		t.Fatal(err)
	}
	return path
}

// serve returns the server's address, and the variable that makes its certificate trusted.
func serve(t *testing.T, handler http.HandlerFunc) (address, trust string) {
	server := httptest.NewUnstartedServer(handler)
	server.EnableHTTP2 = true
	server.StartTLS()
	t.Cleanup(server.Close)
	return server.Listener.Addr().String(), "SSL_CERT_FILE=" + file(t, "ca.pem", must(cryptoutils.MarshalCertificateToPEM(server.Certificate())))
}

func publicPEM(key crypto.Signer) string {
	return string(must(cryptoutils.MarshalPublicKeyToPEM(key.Public())))
}

func fakeAWS(t *testing.T, key crypto.Signer) (string, []string) {
	address, trust := serve(t, func(w http.ResponseWriter, _ *http.Request) {
		_, _ = fmt.Fprintf(w, `{"KeyMetadata": {}, "PublicKey": %q}`, base64.StdEncoding.EncodeToString(must(x509.MarshalPKIXPublicKey(key.Public()))))
	})
	return "awskms://" + address + "/alias/root", []string{
		trust, "AWS_ACCESS_KEY_ID=" + token, "AWS_SECRET_ACCESS_KEY=" + token, "AWS_REGION=us-east-1", "AWS_EC2_METADATA_DISABLED=true",
	}
}

func fakeVault(t *testing.T, key crypto.Signer) (string, []string) {
	kind, public, hash, signPath := "other", publicPEM(key), crypto.SHA256, "/v1/transit/sign/root/sha2-256"
	if raw, ok := key.Public().(ed25519.PublicKey); ok {
		kind, public, hash, signPath = "ed25519", base64.StdEncoding.EncodeToString(raw), 0, "/v1/transit/sign/root"
	}
	address, trust := serve(t, func(w http.ResponseWriter, r *http.Request) {
		var request struct {
			Input     []byte
			Prehashed bool
		}
		switch {
		case r.Header.Get("X-Vault-Token") != token:
			w.WriteHeader(http.StatusForbidden)
		case r.URL.Path == "/v1/transit/keys/root":
			_, _ = fmt.Fprintf(w, `{"data": {"latest_version": 1, "keys": {"1": {"name": %q, "public_key": %q}}}}`, kind, public)
		case r.URL.Path == signPath && json.NewDecoder(r.Body).Decode(&request) == nil && request.Prehashed == (hash != 0):
			_, _ = fmt.Fprintf(w, `{"data": {"signature": "vault:v1:%s"}}`, base64.StdEncoding.EncodeToString(must(key.Sign(rand.Reader, request.Input, hash))))
		default:
			w.WriteHeader(http.StatusBadRequest)
		}
	})
	return "hashivault://root", []string{trust, "VAULT_ADDR=https://" + address, "VAULT_TOKEN=" + token}
}

func fakeAzure(t *testing.T, key crypto.Signer) (string, []string) {
	address, trust := serve(t, func(w http.ResponseWriter, r *http.Request) {
		var request struct{ Alg, Value string }
		switch {
		case r.Header.Get("Authorization") != "Bearer "+token:
			// The SDK wants the resource to be the vault's host without its first label. It only names a scope.
			_, parent, _ := strings.Cut(r.Host, ".")
			w.Header().Set("WWW-Authenticate", `Bearer authorization="https://`+r.Host+`/tenant", resource="https://`+parent+`"`)
			w.WriteHeader(http.StatusUnauthorized)
		case r.URL.Path == "/keys/root/1":
			_, _ = fmt.Fprintf(w, `{"key": %s}`, must(jose.JSONWebKey{Key: key.Public()}.MarshalJSON()))
		case r.URL.Path == "/keys/root/1/sign" && json.NewDecoder(r.Body).Decode(&request) == nil && request.Alg == "ES256":
			a, b, err := ecdsa.Sign(rand.Reader, key.(*ecdsa.PrivateKey), must(base64.RawURLEncoding.DecodeString(request.Value)))
			sig := append(must(a, err).FillBytes(make([]byte, 32)), b.FillBytes(make([]byte, 32))...)
			_, _ = fmt.Fprintf(w, `{"value": %q}`, base64.RawURLEncoding.EncodeToString(sig))
		default:
			w.WriteHeader(http.StatusBadRequest)
		}
	})
	// The provider fixes the host for signing in, so the token comes from a stand-in for Azure's command line.
	az := file(t, "az", []byte("#!/bin/sh\necho '{\"accessToken\": \""+token+"\", \"expires_on\": 9999999999}'\n"))
	return "azurekms://" + address + "/root/1", []string{trust, "AZURE_TOKEN_CREDENTIALS=AzureCLICredential", "PATH=" + filepath.Dir(az)}
}

func fakeGCP(t *testing.T, key crypto.Signer) (string, []string) {
	service := grpc.NewServer()
	kmspb.RegisterKeyManagementServiceServer(service, &gcpKey{key: key})
	address, trust := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if !strings.HasPrefix(r.Header.Get("Authorization"), "Bearer ") {
			t.Errorf("%s came without credentials", r.URL)
		}
		service.ServeHTTP(w, r)
	})
	// A service account signs its own tokens.
	account := file(t, "account.json", fmt.Appendf(nil, `{"type": "service_account", "client_email": "test@example.invalid", "token_uri": %q, "private_key": %q}`,
		"https://"+address, must(cryptoutils.MarshalPrivateKeyToPEM(must(rsa.GenerateKey(rand.Reader, 2048))))))
	return "gcpkms://projects/p/locations/l/keyRings/r/cryptoKeys/root/cryptoKeyVersions/1", []string{
		trust, "TUFSHARD_GCPKMS_ENDPOINT=" + address, "GOOGLE_APPLICATION_CREDENTIALS=" + account,
		"GCE_METADATA_HOST=" + address, "GOOGLE_API_USE_CLIENT_CERTIFICATE=false",
	}
}

type gcpKey struct {
	kmspb.UnimplementedKeyManagementServiceServer
	key crypto.Signer
}

func (*gcpKey) GetCryptoKey(context.Context, *kmspb.GetCryptoKeyRequest) (*kmspb.CryptoKey, error) {
	return &kmspb.CryptoKey{Purpose: kmspb.CryptoKey_ASYMMETRIC_SIGN}, nil
}

func (g *gcpKey) GetCryptoKeyVersion(_ context.Context, r *kmspb.GetCryptoKeyVersionRequest) (*kmspb.CryptoKeyVersion, error) {
	algorithm := kmspb.CryptoKeyVersion_EC_SIGN_P256_SHA256
	if _, ok := g.key.(*rsa.PrivateKey); ok {
		algorithm = kmspb.CryptoKeyVersion_RSA_SIGN_PSS_2048_SHA256
	}
	return &kmspb.CryptoKeyVersion{Name: r.Name, Algorithm: algorithm}, nil
}

func (g *gcpKey) GetPublicKey(context.Context, *kmspb.GetPublicKeyRequest) (*kmspb.PublicKey, error) {
	return &kmspb.PublicKey{Pem: publicPEM(g.key)}, nil
}

func (g *gcpKey) AsymmetricSign(_ context.Context, r *kmspb.AsymmetricSignRequest) (*kmspb.AsymmetricSignResponse, error) {
	sig, err := g.key.Sign(rand.Reader, r.Digest.GetSha256(), pss) // ECDSA takes only the hash from pss
	checksum := crc32.Checksum(sig, crc32.MakeTable(crc32.Castagnoli))
	return &kmspb.AsymmetricSignResponse{Signature: sig, SignatureCrc32C: wrapperspb.Int64(int64(checksum)), VerifiedDigestCrc32C: true}, err
}
