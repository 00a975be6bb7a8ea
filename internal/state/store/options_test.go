package store_test

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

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
	home := withoutCredentials(t)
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

func withoutCredentials(t *testing.T) (home string) {
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "AWS_") {
			t.Setenv(name, "")
		}
	}
	home = t.TempDir()
	t.Setenv("HOME", home)
	t.Setenv("AWS_CONFIG_FILE", filepath.Join(home, "config"))
	t.Setenv("AWS_SHARED_CREDENTIALS_FILE", filepath.Join(home, "credentials"))
	t.Setenv("AWS_EC2_METADATA_DISABLED", "true")
	t.Setenv("AWS_EC2_METADATA_SERVICE_ENDPOINT", "http://127.0.0.1:1")
	return home
}

func TestRolesGiveKeysThatAreRefreshed(t *testing.T) {
	var issued atomic.Int64
	signatures := make(chan string, 1)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		expires := time.Now().Add(-time.Minute).UTC().Format(time.RFC3339)
		switch {
		case r.Method == http.MethodDelete:
			signatures <- r.Header.Get("Authorization")
			w.WriteHeader(http.StatusNoContent)
		case r.Method == http.MethodPost:
			_, _ = fmt.Fprintf(w, `<AssumeRoleWithWebIdentityResponse xmlns="https://sts.amazonaws.com/doc/2011-06-15/"><AssumeRoleWithWebIdentityResult><Credentials>`+
				`<AccessKeyId>%s%d</AccessKeyId><SecretAccessKey>s</SecretAccessKey><Expiration>%s</Expiration></Credentials>`+
				`</AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>`, r.FormValue("WebIdentityToken"), issued.Add(1), expires)
		case r.Method == http.MethodPut || strings.HasSuffix(r.URL.Path, "/"):
			_, _ = fmt.Fprint(w, "machine")
		default:
			_, _ = fmt.Fprintf(w, `{"Code":"Success","AccessKeyId":"%s%d","SecretAccessKey":"s","Expiration":%q}`, path.Base(r.URL.Path), issued.Add(1), expires)
		}
	}))
	defer server.Close()
	token := filepath.Join(withoutCredentials(t), "token")
	check(t, os.WriteFile(token, []byte("identity"), 0o600))
	open := func() (store.Store, error) {
		return store.Open(t.Context(), "s3://bucket", store.S3Options{Endpoint: server.URL})
	}
	t.Setenv("AWS_EC2_METADATA_SERVICE_ENDPOINT", server.URL)
	if _, err := open(); !errors.Is(err, fault.Input) || issued.Load() > 0 {
		t.Fatalf("the machine was asked, though that is disabled: %v", err)
	}
	t.Setenv("AWS_ENDPOINT_URL_STS", server.URL)
	for _, role := range [][3]string{
		{"machine", "AWS_EC2_METADATA_DISABLED", "false"}, {"container", "AWS_CONTAINER_CREDENTIALS_FULL_URI", server.URL + "/container"},
		{"identity", "AWS_WEB_IDENTITY_TOKEN_FILE", token},
	} {
		t.Setenv(role[1], role[2])
		s, err := open()
		check(t, err)
		before := issued.Load()
		check(t, s.Delete(t.Context(), []string{"a"}))
		if got := <-signatures; issued.Load() == before || !strings.Contains(got, fmt.Sprint("Credential=", role[0], issued.Load(), "/")) {
			t.Errorf("want a new key of the %s: %s", role[0], got)
		}
	}
	t.Setenv("AWS_WEB_IDENTITY_TOKEN_FILE", token+".absent")
	if _, err := open(); !errors.Is(err, fault.Input) {
		t.Errorf("another identity stood in for the one that failed: %v", err)
	}
}
