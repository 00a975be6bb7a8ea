package oidc

import (
	"context"
	"net/url"
	"regexp"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
)

// Source gives the ID token of the job that this process runs in.
type Source func(context.Context) (string, error)

// Ambient returns nil outside GitHub Actions and GitLab CI. It reads the variables
// that rattler does, so that one job definition serves both.
func Ambient(audience string, getenv func(string) string) Source {
	switch {
	case getenv("GITHUB_ACTIONS") == "true":
		return func(ctx context.Context) (string, error) {
			return askGitHub(ctx, getenv("ACTIONS_ID_TOKEN_REQUEST_URL"), getenv("ACTIONS_ID_TOKEN_REQUEST_TOKEN"), audience)
		}
	case getenv("GITLAB_CI") == "true":
		variable := strings.ToUpper(regexp.MustCompile(`[^a-zA-Z0-9]`).ReplaceAllString(audience, "_")) + "_ID_TOKEN"
		return func(context.Context) (string, error) {
			if text := getenv(variable); text != "" {
				return text, nil
			}
			return "", fault.Input.Errorf("set TUFSHARD_TOKEN, or for trusted publishing give the job 'id_tokens: {%s: {aud: %s}}'", variable, audience)
		}
	}
	return nil
}

func askGitHub(ctx context.Context, address, bearer, audience string) (string, error) {
	u, err := url.Parse(address)
	if err != nil || address == "" || bearer == "" {
		return "", fault.Input.Errorf("set TUFSHARD_TOKEN, or for trusted publishing give the job 'permissions: {id-token: write}'")
	}
	query := u.Query()
	query.Set("audience", audience)
	u.RawQuery = query.Encode()
	answer, err := getJSON[struct {
		Value string `json:"value"`
	}](ctx, u.String(), bearer)
	if err != nil {
		return "", fault.Unavailable.Errorf("cannot get the job's ID token from GitHub: %w", err)
	}
	return answer.Value, nil
}
