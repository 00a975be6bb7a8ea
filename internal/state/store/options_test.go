package store_test

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/state/store"
)

func TestBadLocations(t *testing.T) {
	good := store.S3Options{Endpoint: "http://127.0.0.1:1", AccessKey: "a", SecretKey: "s"}
	for _, location := range []string{"", "store.go", "gs://bucket", "s3://", "s3://bucket/../x", "s3://bucket//x"} {
		if _, err := store.Open(t.Context(), location, good); !errors.Is(err, fault.Input) {
			t.Errorf("%q: %v", location, err)
		}
	}
	for _, endpoint := range []string{"127.0.0.1:1", "ftp://127.0.0.1", "http://u:hunter2@127.0.0.1", "http://127.0.0.1/path"} {
		good.Endpoint = endpoint
		if _, err := store.Open(t.Context(), "s3://bucket", good); !errors.Is(err, fault.Input) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: %v", endpoint, err)
		}
	}
}

func TestCredentialsComeFromOptionsThenVariablesThenFile(t *testing.T) {
	signatures := make(chan string, 1)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		signatures <- r.Header.Get("Authorization")
		w.WriteHeader(http.StatusNoContent)
	}))
	defer server.Close()
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "AWS_") {
			t.Setenv(name, "")
		}
	}
	home := t.TempDir()
	t.Setenv("HOME", home)
	t.Setenv("AWS_CONFIG_FILE", filepath.Join(home, "config"))
	t.Setenv("AWS_SHARED_CREDENTIALS_FILE", filepath.Join(home, "credentials"))
	options := store.S3Options{Endpoint: server.URL}
	if _, err := store.Open(t.Context(), "s3://bucket", options); !errors.Is(err, fault.Input) {
		t.Fatalf("with no credentials: %v", err)
	}
	wantKey := func(key string) {
		s, err := store.Open(t.Context(), "s3://bucket", options)
		check(t, err)
		check(t, s.Delete(t.Context(), []string{"a"}))
		if got := <-signatures; !strings.Contains(got, "Credential="+key+"/") {
			t.Errorf("want the key %s: %s", key, got)
		}
	}
	check(t, os.WriteFile(filepath.Join(home, "credentials"), []byte("[default]\naws_access_key_id=file\naws_secret_access_key=s\n"), 0o600))
	wantKey("file")
	t.Setenv("AWS_ACCESS_KEY_ID", "variable")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "s")
	wantKey("variable")
	options.AccessKey, options.SecretKey = "option", "s"
	wantKey("option")
}
