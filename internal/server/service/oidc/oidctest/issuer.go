// Package oidctest is an issuer of ID tokens on loopback. It does not use the library that checks them.
package oidctest

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json/v2"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// Commit is the one that every job runs on.
const Commit = "8f3c1d0e5b7a49c2a6d4e1f09b8c7d6e5f4a3b21"

// Claims are those of an ID token. One that is nil is left out.
type Claims map[string]any

// With returns a copy with some claims changed.
func (c Claims) With(changes Claims) Claims {
	changed := maps.Clone(c)
	maps.Copy(changed, changes)
	return changed
}

// GitHub is a release of acme/app.
func GitHub() Claims {
	const workflow = "acme/app/.github/workflows/release.yml@refs/tags/v1"
	return Claims{
		"repository": "acme/app", "repository_owner": "acme", "repository_owner_id": "42", "workflow_ref": workflow, "job_workflow_ref": workflow,
		"ref": "refs/tags/v1", "sha": Commit, "event_name": "push", "environment": "release",
	}
}

// GitLab is a release of acme/tools/app.
func GitLab() Claims {
	return Claims{
		"project_path": "acme/tools/app", "namespace_id": "42", "ci_config_ref_uri": "gitlab.example/acme/tools/app//.gitlab-ci.yml@refs/tags/v1",
		"ref": "v1", "ref_path": "refs/tags/v1", "sha": Commit, "pipeline_source": "push", "environment": "release", "runner_id": 1,
	}
}

// Key signs for every issuer, since making one is slow.
var Key = sync.OnceValue(func() *rsa.PrivateKey { return must(rsa.GenerateKey(rand.Reader, 2048)) })

// Issuer lists Key under the ID "first", or once it has Rotated, under "second".
type Issuer struct {
	URL           string
	Down, Rotated atomic.Bool
	// Asked counts the requests for its configuration.
	Asked atomic.Int32
}

// New runs an issuer until the test ends, which it learns through a function such as t.Cleanup.
func New(cleanup func(func())) *Issuer {
	i, mux := new(Issuer), http.NewServeMux()
	mux.HandleFunc("GET /.well-known/openid-configuration", func(w http.ResponseWriter, _ *http.Request) {
		if i.Asked.Add(1); i.Down.Load() {
			w.WriteHeader(http.StatusBadGateway)
			return
		}
		_ = json.MarshalWrite(w, map[string]string{"issuer": i.URL, "jwks_uri": i.URL + "/keys"})
	})
	mux.HandleFunc("GET /keys", func(w http.ResponseWriter, _ *http.Request) {
		key := map[string]string{"kty": "RSA", "kid": i.keyID(), "n": encode(Key().N.Bytes()), "e": "AQAB"}
		_ = json.MarshalWrite(w, map[string][]map[string]string{"keys": {{"kty": "of the future"}, key}})
	})
	mux.HandleFunc("GET /job", func(w http.ResponseWriter, r *http.Request) {
		if scheme, text, _ := strings.Cut(r.Header.Get("Authorization"), " "); !strings.EqualFold(scheme, "Bearer") || text != "runner" || !r.URL.Query().Has("api-version") {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		_ = json.MarshalWrite(w, map[string]string{"value": i.Sign(GitHub().With(Claims{"aud": r.URL.Query().Get("audience")}))})
	})
	server := httptest.NewUnstartedServer(mux)
	i.URL = "http://" + server.Listener.Addr().String() // before any handler can read it
	server.Start()
	cleanup(server.Close)
	return i
}

func (i *Issuer) keyID() string {
	if i.Rotated.Load() {
		return "second"
	}
	return "first"
}

// GitHubJob is the environment of a job that may ask for ID tokens.
func (i *Issuer) GitHubJob() map[string]string {
	return map[string]string{"GITHUB_ACTIONS": "true", "ACTIONS_ID_TOKEN_REQUEST_URL": i.URL + "/job?api-version=2.0", "ACTIONS_ID_TOKEN_REQUEST_TOKEN": "runner"}
}

// GitLabJob is the environment of a job with one ID token, for a service on 127.0.0.1.
func (i *Issuer) GitLabJob() map[string]string {
	return map[string]string{"GITLAB_CI": "true", "127_0_0_1_ID_TOKEN": i.Sign(GitLab())}
}

// Sign makes a new ID token, by default for a service on 127.0.0.1.
func (i *Issuer) Sign(claims Claims) string {
	return i.SignAs("RS256", i.keyID(), claims, func(signed []byte) []byte {
		sum := sha256.Sum256(signed)
		return must(rsa.SignPKCS1v15(nil, Key(), crypto.SHA256, sum[:]))
	})
}

// SignAs is Sign with any header and signature.
func (i *Issuer) SignAs(algorithm, keyID string, claims Claims, sign func([]byte) []byte) string {
	now := time.Now().Unix()
	claims = Claims{"iss": i.URL, "aud": "127.0.0.1", "jti": rand.Text(), "iat": now, "nbf": now, "exp": now + 300}.With(claims)
	maps.DeleteFunc(claims, func(_ string, value any) bool { return value == nil })
	signed := encode(must(json.Marshal(map[string]string{"typ": "JWT", "alg": algorithm, "kid": keyID}))) + "." + encode(must(json.Marshal(claims)))
	return signed + "." + encode(sign([]byte(signed)))
}

func encode(data []byte) string { return base64.RawURLEncoding.EncodeToString(data) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
