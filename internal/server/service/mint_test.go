package service

import (
	"bytes"
	"crypto"
	"crypto/hmac"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/server/service/oidc"
	"github.com/tufshard/tufshard/internal/server/service/oidc/oidctest"
	"github.com/tufshard/tufshard/internal/server/service/token"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

type claims = oidctest.Claims

// trust adds a rule for oidctest's job of a provider.
func (f *fixture) trust(issuer *oidctest.Issuer, provider, name string, scopes ...string) {
	w := ledger.Workflow{Provider: provider, Issuer: issuer.URL, Audience: "127.0.0.1", OwnerID: "42", Repository: "acme/tools/app", Environment: "release", Ref: "refs/tags/v*"}
	if provider == oidc.GitHub {
		w.Repository, w.File, w.Environment = "Acme/App", "release.yml", "Release"
	}
	if err := token.Trust(f.t.Context(), f.Ledger, name, scopes, must(oidc.Complete(w)), "test"); err != nil {
		f.t.Fatal(err)
	}
}

func (f *fixture) revoke(name string) {
	if err := token.Revoke(f.t.Context(), f.Ledger, name, "test"); err != nil {
		f.t.Fatal(err)
	}
}

func (f *fixture) exchange(idToken, held string) answer {
	return f.call("POST "+api.MintPath, held, strings.NewReader(fmt.Sprintf(`{"token":%q}`, idToken)))
}

func (f *fixture) answers(what string, got answer, status int, text string) string {
	f.t.Helper()
	if got.status != status || !strings.Contains(got.body, text) {
		f.t.Errorf("%s: got %d %s, want %d %s", what, got.status, got.body, status, text)
	}
	return got.body
}

func (f *fixture) mint(idToken string) string {
	f.t.Helper()
	return f.answers("minting", f.exchange(idToken, ""), http.StatusOK, "tufshard-job-")
}

// expire ends a minted token's lifetime, and returns when that would have been.
func (f *fixture) expire(minted string, ago time.Duration) time.Time {
	hash := sha256.Sum256([]byte(minted))
	m := must(f.Ledger.MintedToken(f.t.Context(), hash[:]))
	must(f.Ledger.ExtendMinted(f.t.Context(), ledger.Minted{ID: m.ID, Hash: m.Hash, Expires: time.Now().Add(-ago)}))
	return m.Expires
}

func TestTrustedPublishing(t *testing.T) { trustedPublishing(started(t)) }

func trustedPublishing(f *fixture) {
	t, issuer := f.t, oidctest.New(f.t.Cleanup)
	f.trust(issuer, oidc.GitHub, "hub", "app")
	f.trust(issuer, oidc.GitHub, "more", "lib")
	other := (&fixture{t: t, Channel: f.Channel, secret: f.secret}).start(Options{NoIndexer: true}) // a second host

	idToken := issuer.Sign(oidctest.GitHub())
	minted := other.mint(idToken)
	for _, name := range []string{"app", "lib"} {
		f.expect(must(f.as(minted).Send(t.Context(), f.archive(name, "1"), api.SendOptions{})), api.Published, "")
		f.has(name, "1")
	}
	if got := must(f.Ledger.JournalOf(t.Context(), "app", 1))[0].Actor; got != "token:hub+more (acme/app/.github/workflows/release.yml@refs/tags/v1, commit "+oidctest.Commit+")" {
		t.Errorf("the journal names %s", got)
	}
	remove := func(name string) answer {
		return f.call("POST /api/v1/packages/"+name+"/remove", minted, strings.NewReader(`{"selectors":[{"all":true}]}`))
	}
	f.answers("out of scope", remove("another"), http.StatusForbidden, "outside the scope")
	f.answers("mistyped", f.call("GET /api/v1/token", minted+"A", nil), http.StatusUnauthorized, "unknown")
	f.answers("a rule's ID", f.call("GET /api/v1/token", "tufshard-"+must(f.Ledger.Rules(t.Context()))[0].ID+"A", nil), http.StatusUnauthorized, "unknown")

	// The last character of a signature has bits to spare, and decoders skip line breaks.
	last := len(idToken) - 1
	other.start(Options{NoIndexer: true})
	for _, again := range []string{idToken, idToken[:last] + string(idToken[last]+1), idToken[:last] + "\n" + idToken[last:], idToken + "=="} {
		for _, host := range []*fixture{f, other} {
			f.answers("replayed", host.exchange(again, ""), http.StatusUnauthorized, "ID token")
		}
	}
	f.answers("replayed by another job", f.exchange(idToken, f.mint(issuer.Sign(oidctest.GitHub()))), http.StatusUnauthorized, "exchanged already")
	var winners atomic.Int32
	var racers sync.WaitGroup
	raced := issuer.Sign(oidctest.GitHub())
	for _, host := range slices.Repeat([]*fixture{f, other}, 4) {
		racers.Go(func() {
			if host.exchange(raced, "").status == http.StatusOK {
				winners.Add(1)
			}
		})
	}
	if racers.Wait(); winners.Load() != 1 {
		t.Errorf("one ID token was exchanged %d times", winners.Load())
	}

	if left := time.Until(f.expire(minted, time.Second)); left > 15*time.Minute {
		t.Errorf("the token had %s left", left)
	}
	f.answers("expired", remove("app"), http.StatusUnauthorized, "expired")
	f.answers("renewal", other.exchange(idToken, minted), http.StatusOK, minted)
	f.revoke("hub")
	f.answers("one rule revoked", remove("app"), http.StatusForbidden, "outside the scope")
	f.revoke("more")
	f.trust(issuer, oidc.GitHub, "hub", "app")
	f.answers("both rules revoked", remove("app"), http.StatusUnauthorized, "revoked")
	f.answers("replayed for a new rule", f.exchange(idToken, ""), http.StatusUnauthorized, "exchanged already")
	if log := f.log.String() + other.log.String(); strings.Contains(log, minted) || strings.Contains(log, idToken) {
		t.Error("the log has a secret")
	}
}

func TestOtherJobsGetNoToken(t *testing.T) { otherJobsGetNoToken(started(t)) }

func otherJobsGetNoToken(f *fixture) {
	issuer, second, stranger := oidctest.New(f.t.Cleanup), oidctest.New(f.t.Cleanup), oidctest.New(f.t.Cleanup)
	f.trust(issuer, oidc.GitHub, "hub", "*")
	f.trust(second, oidc.GitLab, "lab", "*")
	const workflows, release = "acme/app/.github/workflows/", "acme/app/.github/workflows/release.yml@"
	now := time.Now().Unix()
	// All have one jti, so the last would be refused if any other had been stored.
	job := oidctest.GitHub().With(claims{"jti": "one"})
	hub := func(changes claims) string { return issuer.Sign(job.With(changes)) }
	lab := func(changes claims) string {
		return second.Sign(oidctest.GitLab().With(claims{"jti": "one"}).With(changes))
	}

	for what, idToken := range map[string]string{
		"repository":            hub(claims{"repository": "acme/other", "workflow_ref": "acme/other/.github/workflows/release.yml@refs/tags/v1"}),
		"owner ID":              hub(claims{"repository_owner_id": "43"}),
		"no owner ID":           hub(claims{"repository_owner_id": nil}),
		"workflow":              hub(claims{"workflow_ref": workflows + "test.yml@refs/tags/v1"}),
		"a longer file name":    hub(claims{"workflow_ref": release + "x.yml@refs/tags/v1"}),
		"environment":           hub(claims{"environment": "test"}),
		"a look-alike":          hub(claims{"environment": "releaſe"}),
		"no environment":        hub(claims{"environment": nil}),
		"ref":                   hub(claims{"ref": "refs/heads/v1", "workflow_ref": release + "refs/heads/v1"}),
		"audience":              hub(claims{"aud": "other.example"}),
		"two audiences":         hub(claims{"aud": []string{"127.0.0.1", "other.example"}}),
		"no audience":           hub(claims{"aud": nil}),
		"pull_request":          hub(claims{"event_name": "pull_request"}),
		"pull_request_target":   hub(claims{"event_name": "pull_request_target"}),
		"workflow_run":          hub(claims{"event_name": "workflow_run"}),
		"another rule's issuer": second.Sign(job),
		"provider":              issuer.Sign(oidctest.GitLab().With(claims{"project_path": "acme/app", "ci_config_ref_uri": "host/" + release + "refs/tags/v1"})),
		"GitLab project":        lab(claims{"project_path": "acme/tools/b", "ci_config_ref_uri": "gitlab.example/acme/tools/b//.gitlab-ci.yml@refs/tags/v1"}),
		"GitLab group ID":       lab(claims{"namespace_id": "43"}),
		"GitLab file":           lab(claims{"ci_config_ref_uri": "gitlab.example/acme/tools/app//.gitlab-ci.yml@refs/tags/x.yml@refs/tags/v1"}),
		"GitLab file elsewhere": lab(claims{"ci_config_ref_uri": "gitlab.example/b/acme/tools/app//.gitlab-ci.yml@refs/tags/v1"}),
		"GitLab without a file": lab(claims{"ci_config_ref_uri": nil}),
		"GitLab environment":    lab(claims{"environment": "Release"}),
		"GitLab merge request":  lab(claims{"pipeline_source": "merge_request_event"}),
	} {
		f.answers(what, f.exchange(idToken, ""), http.StatusForbidden, "")
	}
	r := httptest.NewRequest(http.MethodPost, "http://other.example"+api.MintPath, strings.NewReader(`{"token":"`+hub(claims{"aud": "other.example"})+`"}`))
	w := httptest.NewRecorder()
	f.service.ServeHTTP(w, r)
	f.answers("the audience as Host", answer{status: w.Code, body: w.Body.String()}, http.StatusForbidden, "other.example")

	good, bad := strings.Split(hub(nil), "."), strings.Split(hub(claims{"environment": "test"}), ".")
	for idToken, why := range map[string]string{
		stranger.Sign(job):                                "no rule trusts the issuer",
		hub(claims{"exp": now - 90}):                      "expired",
		hub(claims{"nbf": now + 200}):                     "not valid yet",
		hub(claims{"exp": nil}):                           "lacks",
		hub(claims{"jti": nil}):                           "lacks",
		good[0] + "." + good[1] + "." + bad[2]:            "signature",
		issuer.SignAs("RS256", "third", job, bytes.Clone): "does not list",
		issuer.SignAs("none", "first", job, func([]byte) []byte { return nil }): "RS256",
		issuer.SignAs("HS256", "first", job, func(signed []byte) []byte {
			mac := hmac.New(sha256.New, x509.MarshalPKCS1PublicKey(&oidctest.Key().PublicKey))
			mac.Write(signed)
			return mac.Sum(nil)
		}): "RS256",
		issuer.SignAs("PS256", "first", job, func(signed []byte) []byte {
			sum := sha256.Sum256(signed)
			return must(rsa.SignPSS(rand.Reader, oidctest.Key(), crypto.SHA256, sum[:], nil))
		}): "RS256",
		"": "JWT",
	} {
		f.answers(why, f.exchange(idToken, ""), http.StatusUnauthorized, why)
	}
	f.answers("too long", f.exchange(hub(claims{"pad": strings.Repeat("a", maxMintRequest)}), ""), http.StatusBadRequest, "at most")
	if !strings.Contains(f.log.String(), `workflow \"acme/other/`) {
		f.t.Error("the log does not say which job was refused")
	}
	if stranger.Asked.Load() != 0 {
		f.t.Error("the service asked an issuer that only a token named")
	}

	f.mint(lab(nil))
	f.mint(hub(claims{"environment": "RELEASE", "workflow_ref": release + oidctest.Commit}))
	called := f.mint(hub(claims{"jti": "two", "job_workflow_ref": "acme/shared/.github/workflows/conda.yml@refs/heads/main"}))
	if got := must(f.as(called).Send(f.t.Context(), upload("a", "1"), api.SendOptions{})).Actor; !strings.Contains(got, "v1 calling acme/shared/") {
		f.t.Errorf("the actor is %s", got)
	}
}

func TestAMintedTokenHasEachChannelsOwnRules(t *testing.T) {
	t.Parallel()
	issuer, a, b := oidctest.New(t.Cleanup), newFixture(t), newFixture(t)
	f := newFixture(t, func(c *config.Config) { c.Service.Channels = map[string]string{"a": a.Dir, "b": b.Dir} }).start(Options{NoIndexer: true})
	a.trust(issuer, oidc.GitHub, "hub", "one")
	idToken := issuer.Sign(oidctest.GitHub())
	first := f.mint(idToken)
	b.trust(issuer, oidc.GitHub, "hub", "two")
	second := f.mint(issuer.Sign(oidctest.GitHub()))
	f.answers("a", f.call("GET /a/api/v1/token", second, nil), http.StatusOK, `["one"]`)
	f.answers("b", f.call("GET /b/api/v1/token", second, nil), http.StatusOK, `["two"]`)
	f.answers("the root", f.call("GET /api/v1/token", second, nil), http.StatusUnauthorized, "")
	f.answers("a later rule", f.call("GET /b/api/v1/token", first, nil), http.StatusUnauthorized, "")
	a.revoke("hub")
	f.answers("replayed for b", f.call("POST /b"+api.MintPath, "", strings.NewReader(`{"token":"`+idToken+`"}`)), http.StatusUnauthorized, "exchanged already")
}

func TestTheServiceOutlivesItsIssuer(t *testing.T) {
	t.Parallel()
	f, issuer := newFixture(t), oidctest.New(t.Cleanup)
	f.trust(issuer, oidc.GitHub, "hub", "*")
	issuer.Down.Store(true)
	f.start(Options{})
	f.answers("minting", f.exchange(issuer.Sign(oidctest.GitHub()), ""), http.StatusServiceUnavailable, "issuer")
	f.publish(upload("a", "1"))
}

// onRead runs a function when a body is first read.
type onRead func()

func (run onRead) Read([]byte) (int, error) {
	run()
	return 0, io.EOF
}

func TestAnUploadOutlastsItsTokenButNotItsRule(t *testing.T) {
	f, issuer := started(t), oidctest.New(t.Cleanup)
	f.trust(issuer, oidc.GitHub, "hub", "*")
	during := func(event func(minted string)) answer {
		minted, w := f.mint(issuer.Sign(oidctest.GitHub())), httptest.NewRecorder()
		r := httptest.NewRequest(http.MethodPost, "/api/v1/archives/a-1-0.conda", io.MultiReader(onRead(func() { event(minted) }), bytes.NewReader(archiveOf("a", "1"))))
		r.Header.Set("Authorization", "Bearer "+minted)
		f.service.ServeHTTP(w, r)
		return answer{status: w.Code, body: w.Body.String()}
	}
	f.answers("expired", during(func(minted string) { f.expire(minted, time.Second) }), http.StatusAccepted, "")
	f.answers("held open", during(func(minted string) { f.expire(minted, 3*time.Hour) }), http.StatusUnauthorized, "expired")
	f.answers("revoked", during(func(string) { f.revoke("hub") }), http.StatusUnauthorized, "revoked")
}

func TestAJobsClientRenewsItsToken(t *testing.T) {
	f, issuer := started(t), oidctest.New(t.Cleanup)
	f.trust(issuer, oidc.GitHub, "hub", "*")
	f.trust(issuer, oidc.GitLab, "lab", "*")
	for name, job := range map[string]map[string]string{"hub": issuer.GitHubJob(), "lab": issuer.GitLabJob()} {
		c := must(api.FromEnvironment(f.url, func(variable string) string { return job[variable] }))
		minted, passes := must(c.Mint(t.Context())), 0
		// Deliver goes through its requests to check them, and again to send them.
		requests := func(yield func(api.Request, error) bool) {
			if passes++; passes == 2 {
				f.expire(minted, time.Second)
			}
			api.These(f.archive(name, "1"), f.archive(name, "2"), f.archive(name, "3"))(yield)
		}
		if _, err := c.Deliver(t.Context(), requests, api.DeliverOptions{}); err != nil || passes != 2 {
			t.Fatal(err, passes)
		}
		f.has(name, "1 2 3")
		f.revoke(name)
		if _, err := c.Caller(t.Context()); !errors.Is(err, fault.Input) {
			t.Errorf("without its rule: %v", err)
		}
	}
	if n := strings.Count(f.log.String(), "msg=minted"); n != 4 {
		t.Errorf("two jobs made %d exchanges", n)
	}
}
