package store

import (
	"cmp"
	"net/url"
	"os"
	"strings"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/s3utils"

	"github.com/tufshard/tufshard/internal/base/fault"
)

// S3Options says how to reach a bucket. What is empty comes from the usual AWS
// variables, and keys also from the shared credentials file. No instance
// metadata service is ever asked.
type S3Options struct {
	// Endpoint is the URL of a compatible server; Amazon's by default.
	Endpoint     string
	Region       string
	AccessKey    string
	SecretKey    string
	SessionToken string
}

func openBucket(location string, options S3Options) (Store, error) {
	name, prefix, _ := strings.Cut(location, "/")
	if err := s3utils.CheckValidBucketName(name); err != nil {
		return nil, fault.Input.Errorf("the store must be s3://bucket/prefix: %w", err)
	}
	prefix, err := folderPrefix(prefix)
	if err != nil {
		return nil, fault.Input.Errorf("the store must be s3://bucket/prefix: %w", err)
	}
	client, err := options.client()
	if err != nil {
		return nil, err
	}
	return &bucket{client: minio.Core{Client: client}, name: name, prefix: prefix}, nil
}

func (o S3Options) client() (*minio.Client, error) {
	region := cmp.Or(o.Region, os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION"))
	endpoint, err := url.Parse(cmp.Or(o.Endpoint, os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"),
		"https://s3.amazonaws.com"))
	// The text is not repeated, in case it holds a password.
	if err != nil || endpoint.Scheme != "http" && endpoint.Scheme != "https" || endpoint.Host == "" ||
		endpoint.User != nil || strings.Trim(endpoint.Path, "/") != "" || endpoint.RawQuery != "" {
		return nil, fault.Input.Errorf("the S3 endpoint must be like https://HOST or http://HOST:PORT")
	}
	if region == "" && !s3utils.IsAmazonEndpoint(*endpoint) {
		region = "us-east-1" // what compatible servers expect; Amazon is asked instead
	}
	keys, err := o.keys()
	if err != nil {
		return nil, err
	}
	secure := endpoint.Scheme == "https"
	transport, err := minio.DefaultTransport(secure)
	if err != nil {
		return nil, err
	}
	transport.MaxIdleConnsPerHost = 2 * s3Workers
	client, err := minio.New(endpoint.Host, &minio.Options{
		Creds: keys, Secure: secure, Region: region, Transport: transport,
	})
	return client, fault.Input.Wrap(err)
}

func (o S3Options) keys() (*credentials.Credentials, error) {
	if o.AccessKey != "" && o.SecretKey != "" {
		return credentials.NewStaticV4(o.AccessKey, o.SecretKey, o.SessionToken), nil
	}
	if o.AccessKey != "" || o.SecretKey != "" {
		return nil, fault.Input.Errorf("S3 needs both an access key and a secret key")
	}
	keys := credentials.NewChainCredentials([]credentials.Provider{
		&credentials.EnvAWS{}, &credentials.FileAWSCredentials{},
	})
	if value, err := keys.GetWithContext(nil); err != nil || value.AccessKeyID == "" {
		return nil, fault.Input.Errorf("no S3 credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, " +
			"or put a profile in ~/.aws/credentials")
	}
	return keys, nil
}
