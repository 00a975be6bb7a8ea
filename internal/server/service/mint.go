package service

import (
	"context"
	"encoding/json/v2"
	"errors"
	"io"
	"log/slog"
	"maps"
	"net/http"
	"slices"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/server/service/oidc"
	"github.com/tufshard/tufshard/internal/server/service/token"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

const maxMintRequest = 64 << 10

// mintToken exchanges a CI job's ID token. Uploaders call it before they name a
// channel, so the token that it gives is good on every channel that trusts the job.
func (c *channel) mintToken(w http.ResponseWriter, r *http.Request, _ caller) error {
	var request api.MintRequest
	if json.UnmarshalRead(http.MaxBytesReader(w, r.Body, maxMintRequest), &request) != nil {
		return fault.Input.Errorf(`the body must be {"token": "ID TOKEN"}, in at most %d bytes`, maxMintRequest)
	}
	exchange, err := c.service.judge(r.Context(), request.Token)
	switch {
	case errors.Is(err, fault.Input):
		return refuse(http.StatusUnauthorized, "%v", err)
	case errors.Is(err, oidc.ErrIssuerDown):
		c.Complain(slog.LevelError, "cannot check an ID token", err.Error())
		return refuse(http.StatusServiceUnavailable, "%v; try again", oidc.ErrIssuerDown)
	case err != nil:
		return err
	}
	text, err := token.Mint(r.Context(), exchange, presented(r))
	if errors.Is(err, ledger.ErrExchanged) {
		c.Complain(slog.LevelWarn, "refused a job", exchange.Job+": "+err.Error())
		return refuse(http.StatusUnauthorized, "%v; to share one token among a job's commands, see 'tufshard token mint'", err)
	} else if err != nil {
		return err
	}
	c.Log.Info("minted", "job", exchange.Job)
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	_, _ = io.WriteString(w, text) // with no newline, since rattler takes the whole body
	return nil
}

// judge finds the rules that an ID token fits. It writes nothing, since anybody may ask.
func (s *Service) judge(ctx context.Context, text string) (none token.Exchange, _ error) {
	idToken, err := oidc.Parse(text)
	if err != nil {
		return none, err
	}
	names := slices.Sorted(maps.Keys(s.channels))
	rules := make([][]ledger.Token, len(names))
	for i, name := range names {
		if rules[i], err = s.channels[name].Ledger.Rules(ctx); err != nil {
			return none, err
		}
	}
	job, err := s.verifier.Verify(ctx, idToken, slices.Concat(rules...))
	if err != nil {
		return none, err
	}
	exchange, trusted := token.Exchange{ID: job.ID, Expires: job.Expires, Job: job.String()}, false
	for i, name := range names {
		share := token.Share{Ledger: s.channels[name].Ledger}
		for _, rule := range rules[i] {
			if job.Fits(rule.Workflow) {
				share.Rules, trusted = append(share.Rules, rule.ID), true
			}
		}
		// The root's ledger knows of every exchange, so that no later rule makes a used ID token good again.
		if name == "" || len(share.Rules) > 0 {
			exchange.Shares = append(exchange.Shares, share)
		}
	}
	if !trusted { // some uploaders do not print the answer
		s.channels[""].Complain(slog.LevelWarn, "refused a job", job.WhyNot())
		return none, refuse(http.StatusForbidden, "%s", job.WhyNot())
	}
	return exchange, nil
}
