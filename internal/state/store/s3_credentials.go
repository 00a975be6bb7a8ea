package store

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/tufshard/tufshard/internal/base/fault"
)

// keys takes the first source in AWS's order that is set up, and stays with it: when its
// keys expire it is asked again, and its failure never leads to another identity.
func (o S3Options) keys(ctx context.Context) (*credentials.Credentials, error) {
	if o.AccessKey != "" && o.SecretKey != "" {
		return credentials.NewStaticV4(o.AccessKey, o.SecretKey, o.SessionToken), nil
	}
	if o.AccessKey != "" || o.SecretKey != "" {
		return nil, fault.Input.Errorf("S3 needs both an access key and a secret key")
	}
	role := func(endpoint string, timeout time.Duration, proxied bool) credentials.Provider {
		client := &http.Client{Timeout: timeout}
		if !proxied {
			client.Transport = &http.Transport{DisableKeepAlives: true}
		}
		return &credentials.IAM{Endpoint: endpoint, Region: o.Region, Client: client}
	}
	env := os.Getenv
	for _, source := range []struct {
		name string
		// tried sources are asked, and a required one must give keys.
		tried, required bool
		provider        credentials.Provider
	}{
		{"AWS_ACCESS_KEY_ID", true, env("AWS_ACCESS_KEY_ID") != "", &credentials.EnvAWS{}},
		{"the web identity", env("AWS_WEB_IDENTITY_TOKEN_FILE") != "", true, role(cmp.Or(env("AWS_ENDPOINT_URL_STS"), env("AWS_ENDPOINT_URL")), 30*time.Second, true)},
		{"AWS_PROFILE (one with role_arn needs a credential_process)", true, env("AWS_PROFILE") != "", &credentials.FileAWSCredentials{}},
		{"the container's role", env("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI")+env("AWS_CONTAINER_CREDENTIALS_FULL_URI") != "", true, role("", 10*time.Second, false)},
		{"", !strings.EqualFold(env("AWS_EC2_METADATA_DISABLED"), "true"), false, role(env("AWS_EC2_METADATA_SERVICE_ENDPOINT"), 2*time.Second, false)},
	} {
		if !source.tried {
			continue
		}
		keys := credentials.New(source.provider)
		value, err := keys.GetWithContext(&credentials.CredContext{Client: http.DefaultClient, Context: ctx})
		if err == nil && value.AccessKeyID != "" && value.SecretAccessKey != "" {
			return keys, nil
		}
		if source.required {
			return nil, fault.Input.Errorf("no S3 credentials from %s: %w", source.name, cmp.Or(err, errors.New("a key is missing")))
		}
	}
	return nil, fault.Input.Errorf("no S3 credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, " +
		"put a profile in ~/.aws/credentials, or give this job or machine a role")
}
