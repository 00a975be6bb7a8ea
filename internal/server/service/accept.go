package service

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json/v2"
	"errors"
	"fmt"
	"hash"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish/queue"
	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/server/service/token"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

const maxRetryKey = 200

// arrival is a change on its way into the queue.
type arrival struct {
	ledger.Change
	queue.Upload
	// digest covers what is asked and the content, to tell a retry from another change.
	digest hash.Hash
}

// admit decides all that it can before the body is read, and limits the body.
// The query may have only the given parameters and stage.
func (c *channel) admit(w http.ResponseWriter, r *http.Request, who caller, kind, name string, maxSize int64, parameters ...string) (*arrival, error) {
	if err := layout.CheckName(name); err != nil {
		return nil, fault.Input.Wrap(err)
	}
	if err := who.mayChange(name); err != nil {
		return nil, err
	}
	a, err := newArrival(r, who, kind, name)
	if err == nil {
		err = a.readQuery(r.URL.RawQuery, append(parameters, "stage"))
	}
	if err != nil {
		return nil, fault.Input.Wrap(err)
	}
	maxSize = min(maxSize, c.Config.Service.MaxUpload.Bytes)
	if r.ContentLength > maxSize {
		return nil, &http.MaxBytesError{Limit: maxSize}
	}
	r.Body = http.MaxBytesReader(w, r.Body, maxSize)
	if a.Stage != "" {
		if err := c.mayJoinStage(r.Context(), who, a.Stage); err != nil {
			return nil, err
		}
	}
	return a, c.checkRoom(w, r, a)
}

func newArrival(r *http.Request, who caller, kind, name string) (*arrival, error) {
	a := &arrival{Change: ledger.Change{State: ledger.Queued, Kind: kind, Name: name, Actor: who.actor}, digest: sha256.New()}
	_, _ = fmt.Fprintf(a.digest, "%q %q\n", r.URL.Path, r.URL.Query().Encode())
	key := r.Header.Get(api.RetryKeyHeader)
	if len(key) > maxRetryKey {
		return nil, fault.Input.Errorf("%s is over the limit of %d bytes", api.RetryKeyHeader, maxRetryKey)
	}
	if key != "" {
		sum := sha256.Sum256([]byte(who.id + " " + key)) // each token has keys of its own
		a.RetryKey = hex.EncodeToString(sum[:16])
	}
	return a, nil
}

// readQuery is strict, since a mistyped stage would publish at once.
func (a *arrival) readQuery(raw string, allowed []string) error {
	query, err := url.ParseQuery(raw)
	if err != nil {
		return errors.New("the query is malformed")
	}
	for parameter, values := range query {
		switch {
		case !slices.Contains(allowed, parameter) || len(values) > 1:
			err = fmt.Errorf("the parameter %.40q is unknown here, or repeated", parameter)
		case parameter == "stage":
			a.Stage, a.State, err = values[0], ledger.Staged, token.CheckLabel("stage", values[0])
		case parameter == "subdir":
			a.Subdir, err = values[0], layout.CheckSubdir(values[0])
		case parameter == "replace" || parameter == "force":
			if a.Replace, err = strconv.ParseBool(values[0]); err != nil {
				err = fmt.Errorf("%s must be true or false", parameter)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// checkRoom lets a retry through, since its change has its place already.
func (c *channel) checkRoom(w http.ResponseWriter, r *http.Request, a *arrival) error {
	limit := c.Config.Service.MaxQueue
	waiting, err := c.Ledger.CountChanges(r.Context(), a.State)
	if err != nil || waiting < limit {
		return err
	}
	if _, err := c.Ledger.ChangeByKey(r.Context(), a.RetryKey); !errors.Is(err, ledger.ErrNoChange) {
		return err
	}
	if a.State == ledger.Staged {
		return refuse(http.StatusTooManyRequests, "%d changes are staged, which is the limit; commit or drop a stage", limit)
	}
	if _, alive, err := c.heartbeat(r.Context()); err != nil || !alive {
		return refuse(http.StatusTooManyRequests, "the queue is full with %d changes, and the indexer is not working; tell the operator", limit)
	}
	w.Header().Set("Retry-After", "1")
	return refuse(http.StatusTooManyRequests, "the queue is full with %d changes; try again shortly", limit)
}

// read passes a body through the digest, and blames its errors on the caller.
func (a *arrival) read(body io.Reader) io.Reader { return io.TeeReader(callersBody{body}, a.digest) }

type callersBody struct{ io.Reader }

func (b callersBody) Read(p []byte) (int, error) {
	n, err := b.Reader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = fault.Input.Errorf("the upload broke off: %w", err)
	}
	return n, err
}

// spool keeps a body for a worker to parse.
func (c *channel) spool(r *http.Request, a *arrival, content io.Reader) error {
	spooled, err := queue.Receive(r.Context(), c.Publisher, content)
	if err != nil {
		return err
	}
	a.Spooled = []string{spooled}
	return nil
}

// enqueue answers 202 once the change is durable.
func (c *channel) enqueue(w http.ResponseWriter, r *http.Request, a *arrival) error {
	stored, err := c.store(r, a)
	if err != nil {
		return err
	}
	return c.acknowledge(w, r, a, stored)
}

// store makes a change durable. For a retry it returns the earlier one.
func (c *channel) store(r *http.Request, a *arrival) (ledger.Change, error) {
	ctx := r.Context()
	// A body can take as long as its sender likes, and the token may be revoked by now.
	_, err := c.reauthenticate(r)
	if err == nil && a.Spooled != nil {
		a.Request, err = json.Marshal(a.Upload)
	}
	if err != nil {
		queue.Discard(ctx, c.Publisher, a.Spooled...)
		return ledger.Change{}, err
	}
	a.Accepted, a.Digest = time.Now(), hex.EncodeToString(a.digest.Sum(nil))
	stored, err := c.Ledger.Enqueue(ctx, a.Change)
	if err != nil {
		return stored, err // it may be stored all the same, so its upload stays
	}
	if !slices.Equal(stored.Spooled, a.Spooled) {
		queue.Discard(ctx, c.Publisher, a.Spooled...)
	}
	return stored, nil
}

func (c *channel) acknowledge(w http.ResponseWriter, r *http.Request, a *arrival, stored ledger.Change) error {
	if stored.Digest != a.Digest {
		return refuse(http.StatusConflict, "this %s belongs to change %d, which asked for something else", api.RetryKeyHeader, stored.ID)
	}
	c.announce(a, stored)
	change, err := c.describe(r.Context(), stored)
	if err != nil {
		return err
	}
	return reply(w, http.StatusAccepted, change)
}

// announce wakes the indexer, and logs a change unless it is a retry's.
func (c *channel) announce(a *arrival, stored ledger.Change) {
	c.Arrived.Send()
	if isNew := stored.Accepted.Equal(a.Accepted); isNew && stored.State == ledger.Failed {
		c.NoteSettled(stored)
	} else if isNew {
		c.Log.Info("accepted", "change", stored.ID, "kind", stored.Kind, "package", stored.Name, "stage", stored.Stage, "actor", stored.Actor)
	}
}
