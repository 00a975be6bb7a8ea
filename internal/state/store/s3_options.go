package store

import (
	"cmp"
	"context"
	"net"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/s3utils"

	"github.com/tufshard/tufshard/internal/base/fault"
)

// S3Options says how to reach a bucket. What is empty comes from the usual AWS
// variables, and keys from AWS's usual chain.
type S3Options struct {
	// Endpoint is the URL of a compatible server; Amazon's by default.
	Endpoint     string
	Region       string
	AccessKey    string
	SecretKey    string
	SessionToken string
	// Stall is how long a request may make no progress. The default is 30 s.
	Stall time.Duration
}

func openBucket(ctx context.Context, location string, options S3Options) (Store, error) {
	name, prefix, _ := strings.Cut(location, "/")
	if err := s3utils.CheckValidBucketName(name); err != nil {
		return nil, fault.Input.Errorf("the store must be s3://bucket/prefix: %w", err)
	}
	prefix, err := folderPrefix(prefix)
	if err != nil {
		return nil, fault.Input.Errorf("the store must be s3://bucket/prefix: %w", err)
	}
	client, err := options.client(ctx)
	if err != nil {
		return nil, err
	}
	return &bucket{client: minio.Core{Client: client}, name: name, prefix: prefix}, nil
}

func (o S3Options) client(ctx context.Context) (*minio.Client, error) {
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
	keys, err := o.keys(ctx)
	if err != nil {
		return nil, err
	}
	secure := endpoint.Scheme == "https"
	transport, err := minio.DefaultTransport(secure)
	if err != nil {
		return nil, err
	}
	transport.MaxIdleConnsPerHost = 2 * s3Workers
	dial := transport.DialContext
	transport.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dial(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return impatientConn{conn, cmp.Or(o.Stall, 30*time.Second)}, nil
	}
	client, err := minio.New(endpoint.Host, &minio.Options{
		Creds: keys, Secure: secure, Region: region, Transport: transport,
	})
	return client, fault.Input.Wrap(err)
}

// impatientConn fails when no byte has moved either way for a time, however long the request is.
type impatientConn struct {
	net.Conn
	stall time.Duration
}

func (c impatientConn) Read(buffer []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(c.stall))
	return c.Conn.Read(buffer)
}

func (c impatientConn) Write(data []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(c.stall))
	return c.Conn.Write(data)
}
