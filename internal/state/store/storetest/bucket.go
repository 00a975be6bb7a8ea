//go:build interop

package storetest

import (
	"crypto/rand"
	"os"
	"strings"
	"testing"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/tufshard/tufshard/internal/state/store"
)

// Bucket makes a new bucket on the test server, and returns the arguments of
// store.Open for a prefix in it.
func Bucket(t testing.TB) (location string, options store.S3Options) {
	t.Helper()
	options = store.S3Options{
		Endpoint: os.Getenv("TUFSHARD_TEST_S3"), Region: "us-east-1",
		AccessKey: os.Getenv("TUFSHARD_TEST_S3_ACCESS_KEY"), SecretKey: os.Getenv("TUFSHARD_TEST_S3_SECRET_KEY"),
	}
	if options.Endpoint == "" || options.AccessKey == "" || options.SecretKey == "" {
		t.Fatal("no S3 server: run this through internal/dev/scripts/with-services.sh s3")
	}
	name := strings.ToLower(rand.Text())
	if err := Client(t, options).MakeBucket(t.Context(), name, minio.MakeBucketOptions{}); err != nil {
		t.Fatal(err)
	}
	return "s3://" + name + "/channel", options
}

// Client reaches the test server directly, with the options from Bucket.
func Client(t testing.TB, options store.S3Options) *minio.Client {
	t.Helper()
	client, err := minio.New(strings.TrimPrefix(options.Endpoint, "http://"), &minio.Options{
		Creds: credentials.NewStaticV4(options.AccessKey, options.SecretKey, ""), Region: options.Region,
	})
	if err != nil {
		t.Fatal(err)
	}
	return client
}
