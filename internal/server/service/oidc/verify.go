// Package oidc is about the ID tokens of CI jobs: whether one is genuine (verify.go),
// whether its job fits a rule (workflow.go), and how a job gets one (ambient.go).
package oidc

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

// leeway is how far the issuer's clock may be from ours.
const leeway = time.Minute

// IDToken is a job's claim to be who it is. Nothing in it counts before [Verifier.Verify].
type IDToken struct {
	signed *jwt.JSONWebToken
	issuer string
}

// Parse takes only RS256, with which GitHub and GitLab sign. With a symmetric
// algorithm, the issuer's public key would be the secret.
func Parse(text string) (IDToken, error) {
	var unverified jwt.Claims
	signed, err := jwt.ParseSigned(text, []jose.SignatureAlgorithm{jose.RS256})
	if err != nil || signed.UnsafeClaimsWithoutVerification(&unverified) != nil {
		return IDToken{}, fault.Input.Errorf("the ID token is not a JWT that is signed with RS256")
	}
	return IDToken{signed, unverified.Issuer}, nil
}

// Job is what an issuer has signed about a run of a workflow.
type Job struct {
	// ID stands for its ID token, however that is encoded.
	ID      string
	Expires time.Time

	standard jwt.Claims
	claims   claims
}

// Verifier remembers issuers' keys. Its zero value is ready, and it is safe for concurrent use.
type Verifier struct{ issuers sync.Map }

// Verify checks a token's signature and time. It asks no issuer that the rules do not name.
// An error is fault.Input, or ErrIssuerDown.
func (v *Verifier) Verify(ctx context.Context, token IDToken, rules []ledger.Token) (job Job, err error) {
	if !slices.ContainsFunc(rules, func(rule ledger.Token) bool { return rule.Workflow.Issuer == token.issuer }) {
		return Job{}, fault.Input.Errorf("no rule trusts the issuer %.200q; see 'tufshard token trust'", token.issuer)
	}
	known, _ := v.issuers.LoadOrStore(token.issuer, &issuer{url: token.issuer})
	key, err := known.(*issuer).key(ctx, token.signed.Headers[0].KeyID, time.Now)
	if err != nil {
		return Job{}, err
	}
	if token.signed.Claims(key, &job.standard, &job.claims) != nil {
		return Job{}, fault.Input.Errorf("the ID token's signature is not its issuer's, or its claims are malformed")
	}
	if job.standard.ID == "" || job.standard.Expiry == nil {
		return Job{}, fault.Input.Errorf("the ID token lacks jti or exp, so it could be used again")
	}
	if job.standard.ValidateWithLeeway(jwt.Expected{}, leeway) != nil {
		return Job{}, fault.Input.Errorf("the ID token has expired, or is not valid yet")
	}
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %q", token.issuer, job.standard.ID))
	job.ID, job.Expires = hex.EncodeToString(sum[:]), job.standard.Expiry.Time()
	return job, nil
}
