package oidc

import (
	"cmp"
	"context"
	"crypto/rsa"
	"encoding/json/jsontext"
	"encoding/json/v2"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/tufshard/tufshard/internal/base/fault"
)

const (
	// An issuer is asked at most this often, whatever callers send.
	askEvery = 10 * time.Second
	// Keys are read again after freshFor. While that fails they serve until usableFor.
	freshFor  = 5 * time.Minute
	usableFor = time.Hour

	askTimeout = 8 * time.Second
	maxAnswer  = 1 << 20
)

// ErrIssuerDown means that a token cannot be judged now.
var ErrIssuerDown = errors.New("the service cannot read the keys of the ID token's issuer")

// issuer reads its keys when a token first needs them, so the service starts without it.
type issuer struct {
	url string
	// last is read without the lock, so that a slow issuer holds up no token whose key is fresh.
	last   atomic.Pointer[keySet]
	asking sync.Mutex
}

// keySet is the last good answer, and how the last attempt went.
type keySet struct {
	keys        map[string]*rsa.PublicKey
	read, asked time.Time
	err         error
}

func (i *issuer) key(ctx context.Context, id string, now func() time.Time) (*rsa.PublicKey, error) {
	set := i.last.Load()
	if set == nil || set.keys[id] == nil || now().Sub(set.read) > freshFor {
		set = i.refresh(ctx, now)
	}
	if key := set.keys[id]; key != nil && now().Sub(set.read) <= usableFor {
		return key, nil
	}
	if set.err != nil {
		return nil, fmt.Errorf("%w: %s: %w", ErrIssuerDown, i.url, set.err)
	}
	return nil, fault.Input.Errorf("the ID token is signed with a key that %s does not list", i.url)
}

func (i *issuer) refresh(ctx context.Context, now func() time.Time) *keySet {
	i.asking.Lock()
	defer i.asking.Unlock()
	set := *cmp.Or(i.last.Load(), &keySet{})
	if now().Sub(set.asked) < askEvery {
		return &set
	}
	// Others share the outcome, so a caller that hangs up must not spoil it.
	keys, err := i.readKeys(context.WithoutCancel(ctx))
	if set.asked, set.err = now(), err; err == nil {
		set.keys, set.read = keys, set.asked
	}
	i.last.Store(&set)
	return &set
}

func (i *issuer) readKeys(ctx context.Context) (map[string]*rsa.PublicKey, error) {
	type discovery struct {
		Issuer string `json:"issuer"`
		Keys   string `json:"jwks_uri"`
	}
	found, err := getJSON[discovery](ctx, strings.TrimSuffix(i.url, "/")+"/.well-known/openid-configuration", "")
	if err != nil {
		return nil, err
	}
	if found.Issuer != i.url {
		return nil, fmt.Errorf("it calls itself %.200q", found.Issuer)
	}
	listed, err := getJSON[struct {
		Keys []jsontext.Value `json:"keys"`
	}](ctx, found.Keys, "")
	keys := map[string]*rsa.PublicKey{}
	for _, text := range listed.Keys {
		var key jose.JSONWebKey
		if key.UnmarshalJSON(text) != nil {
			continue // a kind of key that we do not know must not hide the others
		}
		if public, ok := key.Key.(*rsa.PublicKey); ok {
			keys[key.KeyID] = public
		}
	}
	return keys, err
}

// isProtected reports whether nobody on the network can answer for a URL.
func isProtected(u *url.URL) bool {
	return u.Scheme == "https" && u.Host != "" || u.Scheme == "http" && net.ParseIP(u.Hostname()).IsLoopback()
}

// A redirect could lead away from TLS.
var network = &http.Client{Timeout: askTimeout, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}

func getJSON[T any](ctx context.Context, address, bearer string) (answer T, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil || !isProtected(request.URL) {
		return answer, fmt.Errorf("%.200q is not an https URL", address)
	}
	if bearer != "" {
		request.Header.Set("Authorization", "Bearer "+bearer)
	}
	response, err := network.Do(request)
	if err != nil {
		return answer, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return answer, fmt.Errorf("%s answers %d", request.URL.Host, response.StatusCode)
	}
	err = json.UnmarshalRead(io.LimitReader(response.Body, maxAnswer), &answer)
	return answer, err
}
