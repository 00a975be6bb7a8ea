package service

import (
	"encoding/json/jsontext"
	"encoding/json/v2"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strconv"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/server/service/api"
)

// access is who may use a route.
type access int

const (
	// withToken is the zero value, so that a route is closed unless it says otherwise.
	withToken access = iota
	// readers are anybody, or on a private channel the holders of tokens.
	readers
	anybody
)

type route struct {
	// pattern is also the route's key in docs/openapi.yaml.
	pattern string
	access  access
	handle  func(http.ResponseWriter, *http.Request, caller) error
}

func (c *channel) routeTable() []route {
	const get, post = "GET " + api.Root, "POST " + api.Root
	return []route{
		{post + "/archives/{file}", withToken, c.postArchive},
		{post + "/packages/{name}/records", withToken, c.postRecords},
		{post + "/packages/{name}/submission", withToken, c.postSubmission},
		{post + "/packages/{name}/remove", withToken, c.postRetraction(release.Remove)},
		{post + "/packages/{name}/deprecate", withToken, c.postRetraction(release.Deprecate)},
		{post + "/packages/{name}/undeprecate", withToken, c.postRetraction(release.Undeprecate)},
		{get + "/changes/{id}", withToken, c.getChange},
		{get + "/stages", withToken, c.getStages},
		{post + "/stages/{stage}/commit", withToken, c.commitStage},
		{"DELETE " + api.Root + "/stages/{stage}", withToken, c.dropStage},
		{get + "/token", withToken, c.getToken},
		{"POST " + api.MintPath, anybody, c.mintToken},
		{get + "/journal", withToken, c.getJournal},
		{get + "/status", readers, c.getStatus},
		{"GET /status", readers, c.getStatusPage},
		{"GET /metrics", readers, c.getMetrics},
		{"GET /healthz", anybody, c.getHealth},
		{"GET /readyz", anybody, c.getReadiness},
	}
}

func (c *channel) newRoutes() *http.ServeMux {
	mux := http.NewServeMux()
	for _, route := range c.routeTable() {
		mux.HandleFunc(route.pattern, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Cache-Control", "no-store")
			w.Header().Set("X-Content-Type-Options", "nosniff")
			var who caller
			var err error
			if route.access == withToken || route.access == readers && c.Config.Service.Private {
				who, err = c.authenticate(r)
			}
			if err == nil {
				err = route.handle(w, r, who)
			}
			if err != nil {
				c.fail(w, r, err)
			}
		})
	}
	return mux
}

func (c *channel) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	path := r.URL.Path
	if c.routes != nil && (strings.HasPrefix(path, "/api/") || path == "/status" || path == "/metrics" || path == "/healthz" || path == "/readyz") {
		c.routes.ServeHTTP(w, r)
	} else {
		c.serveTree(w, r)
	}
}

// refusal is an error that the caller may read.
type refusal struct {
	status  int
	message string
}

func (r refusal) Error() string { return r.message }

func refuse(status int, format string, args ...any) error {
	return refusal{status, fmt.Sprintf(format, args...)}
}

// fail answers with an error.
func (c *channel) fail(w http.ResponseWriter, r *http.Request, err error) {
	answer := c.refusalFor(w, r, err)
	_ = reply(w, answer.status, api.Problem{Error: answer.message})
}

// refusalFor counts an error and sets its headers. The details of the service's own go only to the log.
func (c *channel) refusalFor(w http.ResponseWriter, r *http.Request, err error) refusal {
	answer, isRefusal := errors.AsType[refusal](err)
	tooLarge, isTooLarge := errors.AsType[*http.MaxBytesError](err)
	switch {
	case isRefusal:
	case isTooLarge:
		answer = refusal{http.StatusRequestEntityTooLarge, fmt.Sprintf("the upload is over the limit of %d bytes", tooLarge.Limit)}
	case errors.Is(err, fault.Input):
		answer = refusal{http.StatusBadRequest, err.Error()}
	default:
		answer = refusal{http.StatusServiceUnavailable, "the service cannot reach its ledger or spool; try again"}
		if r.Context().Err() == nil {
			c.Complain(slog.LevelError, "cannot answer "+r.Pattern, err.Error())
		}
	}
	if answer.status == http.StatusUnauthorized {
		w.Header().Add("WWW-Authenticate", `Bearer realm="tufshard"`)
		if r.Method == http.MethodGet || r.Method == http.MethodHead {
			w.Header().Add("WWW-Authenticate", `Basic realm="tufshard: the password is a token"`)
		}
	}
	if m := c.Metrics; m != nil {
		m.Refusals.WithLabelValues(c.Name, strconv.Itoa(answer.status)).Inc()
	}
	w.Header().Set("Cache-Control", "no-store")
	return answer
}

func reply[T any](w http.ResponseWriter, status int, body T) error {
	data, err := json.Marshal(body, jsontext.AllowInvalidUTF8(true))
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_, _ = w.Write(append(data, '\n')) // a caller that has left will ask again
	return nil
}
