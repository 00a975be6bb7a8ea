package service

import (
	"cmp"
	"context"
	"io"
	"mime/multipart"
	"net/http"
	"path"
	"strings"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish/queue"
	"github.com/tufshard/tufshard/internal/server/service/api"
)

// This file takes the uploads of rattler-build, pixi and curl. They take any 2xx for success
// and never ask again, so the answer waits until the archive is published or refused.
// They give up on a 4xx other than 429, and --skip-existing takes a 409 for success.

// maxUploadWait ends a request whose change is held up while others are signed.
const maxUploadWait = 10 * time.Minute

// An uploader spools the archive of one tool's request. Even with an error, it returns what it has spooled.
type uploader func(*channel, http.ResponseWriter, *http.Request, caller) (*arrival, error)

// uploaders has the same keys as docs/openapi.yaml.
var uploaders = map[string]uploader{
	"POST /api/v1/upload/{channel}":              (*channel).fromPrefix,
	"POST /api/channels/{channel}/upload/{file}": (*channel).fromQuetz,
	"PUT /{channel}/{subdir}/{file}":             (*channel).fromArtifactory,
}

// isFromUploader is also true of a request to a wrong URL, so that it is told the right one.
func isFromUploader(r *http.Request) bool {
	return r.Method == http.MethodPut ||
		r.Method == http.MethodPost && (strings.Contains(r.URL.Path, "/api/v1/upload/") || strings.Contains(r.URL.Path, "/api/channels/"))
}

func (s *Service) serveUploader(w http.ResponseWriter, r *http.Request) {
	r = r.Clone(r.Context())
	// ServeMux would redirect from a path with "//", and curl takes that for success.
	r.URL.Path, r.URL.RawPath = path.Clean("/"+r.URL.Path), ""
	// Sending an archive again is safe without a key, whose misuse would be another kind of 409.
	r.Header.Del(api.RetryKeyHeader)
	// No other site can make a browser send a PUT, so there its credentials are good too.
	if _, password, ok := r.BasicAuth(); ok && r.Method == http.MethodPut {
		r.Header.Set("Authorization", "Bearer "+password)
	}
	if key := r.Header.Get("X-API-Key"); key != "" {
		r.Header.Set("Authorization", "Bearer "+key)
	}
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	s.uploaders.ServeHTTP(w, r)
}

func (s *Service) newUploaderRoutes() *http.ServeMux {
	mux := http.NewServeMux()
	for pattern, receive := range uploaders {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			root := s.channels[""]
			if c := s.named(r.PathValue("channel")); c == nil {
				root.failAloud(w, r, refuse(http.StatusNotFound, "there is no channel %.64q; the one at the root is %s", r.PathValue("channel"), root.Config.Service.RootName()))
			} else if err := c.publishUpload(w, r, receive); err != nil {
				c.failAloud(w, r, err)
			}
		})
	}
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		root := s.channels[""]
		root.failAloud(w, r, refuse(http.StatusNotFound, "give the service's URL without a channel, and the channel by its name, such as %s; for curl -T, that is URL/%[1]s/SUBDIR/", root.Config.Service.RootName()))
	})
	return mux
}

func (c *channel) publishUpload(w http.ResponseWriter, r *http.Request, receive uploader) error {
	who, err := c.authenticate(r)
	if err == nil {
		err = c.checkCanPublish(r)
	}
	if err != nil {
		return err
	}
	a, err := receive(c, w, r, who)
	if err != nil {
		if a != nil {
			queue.Discard(r.Context(), c.Publisher, a.Spooled...)
		}
		return err
	}
	stored, err := c.store(r, a)
	if err != nil {
		return err
	}
	c.announce(a, stored)
	change, err := c.await(r.Context(), who, stored.ID, maxUploadWait)
	switch {
	case err != nil:
		return err
	case change.State == api.Failed:
		return c.whyRefused(r.Context(), a.File, stored.ID)
	case change.State != api.Published:
		return refuse(http.StatusServiceUnavailable, "%s is queued as change %d, and not published yet; it is safe to send it again", a.File, change.ID)
	case len(change.Result.Packages) == 0:
		return reply(w, http.StatusOK, change)
	}
	return reply(w, http.StatusCreated, change)
}

// checkCanPublish refuses, before anything is queued, what could not end with the archive in the channel.
func (c *channel) checkCanPublish(r *http.Request) error {
	if r.URL.Query().Has("stage") {
		return fault.Input.Errorf("this upload is published at once; for a stage, use 'tufshard publish --stage'")
	}
	if c.Config.BaseURL != "" {
		return refuse(http.StatusUnprocessableEntity, "the channel keeps no archives: put the file at its base_url, and run 'tufshard publish --server'")
	}
	_, alive, err := c.heartbeat(r.Context())
	if err == nil && !alive {
		return refuse(http.StatusServiceUnavailable, "the indexer is not working, so the upload was not taken; try again, or tell the operator")
	}
	return err
}

func (c *channel) whyRefused(ctx context.Context, file string, id int64) error {
	stored, err := c.Ledger.Change(ctx, id)
	if err != nil {
		return err
	}
	outcome := queue.OutcomeOf(stored)
	if outcome.Conflict {
		return refuse(http.StatusConflict, "%s is already published with other contents; raise its build number, or overwrite it with --force or ?force=true", file)
	}
	return refuse(http.StatusUnprocessableEntity, "%s", outcome.Error)
}

func (c *channel) fromQuetz(w http.ResponseWriter, r *http.Request, who caller) (*arrival, error) {
	a, err := c.admitArchive(w, r, who, r.PathValue("file"), "force", "sha256")
	if err != nil {
		return nil, err
	}
	return a, c.spool(r, a, asDeclared(a.read(r.Body), r, nil))
}

func (c *channel) fromArtifactory(w http.ResponseWriter, r *http.Request, who caller) (*arrival, error) {
	if err := layout.CheckSubdir(r.PathValue("subdir")); err != nil {
		return nil, fault.Input.Wrap(err)
	}
	a, err := c.fromQuetz(w, r, who)
	if err == nil {
		a.Subdir, a.OnlyOwnSubdir = r.PathValue("subdir"), true
	}
	return a, err
}

// fromPrefix reads a form of a "file" and perhaps an "attestation", in either order.
func (c *channel) fromPrefix(w http.ResponseWriter, r *http.Request, who caller) (a *arrival, _ error) {
	r.Body = http.MaxBytesReader(w, r.Body, c.Config.Service.MaxUpload.Bytes) // the form is opened before admit can limit it
	const shape = `the body must be a form with one part "file", and at most one "attestation"`
	form, err := r.MultipartReader()
	var attestations []byte
	for err == nil {
		var part *multipart.Part
		switch part, err = form.NextPart(); {
		case err == io.EOF && a != nil: //nolint:errorlint // a form that breaks off gives a wrapped EOF
			a.Attestations = attestations
			return a, nil
		case err != nil:
		case part.FormName() == "file" && a == nil:
			if a, err = c.admitArchive(w, r, who, cmp.Or(part.Header.Get("X-File-Name"), part.FileName()), "force", "sha256"); err == nil {
				err = c.spool(r, a, asDeclared(a.read(part), r, http.Header(part.Header)))
			}
			if err != nil {
				return a, err
			}
		case part.FormName() == "attestation" && attestations == nil:
			if attestations, err = readAttestations(part); err != nil {
				return a, err
			}
		default:
			return a, fault.Input.Errorf(shape)
		}
	}
	return a, fault.Input.Errorf(shape+": %w", err)
}
