package service

import (
	"bytes"
	"encoding/json/v2"
	"errors"
	"io"
	"net/http"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/conda/attestation"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/publish/queue"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

const (
	maxRecordsSize    = 64 << 20
	maxRetractionSize = 1 << 20
	maxSelectors      = 10000
	// Up to parseAtOnce, records are parsed faster than they could be spooled.
	parseAtOnce = 64 << 10
)

func (c *channel) postArchive(w http.ResponseWriter, r *http.Request, who caller) error {
	a, err := c.admitArchive(w, r, who, r.PathValue("file"), "subdir", "replace")
	if err != nil {
		return err
	}
	content, err := a.archiveIn(r)
	if err == nil {
		err = c.spool(r, a, a.read(content))
	}
	if err != nil {
		return err
	}
	return c.enqueue(w, r, a)
}

func (c *channel) admitArchive(w http.ResponseWriter, r *http.Request, who caller, file string, parameters ...string) (*arrival, error) {
	if err := layout.CheckFileName(file); err != nil {
		return nil, fault.Input.Wrap(err)
	}
	name, parses := layout.NameOfFile(file)
	if !parses {
		return nil, fault.Input.Errorf("the file name %q is not like NAME-VERSION-BUILD.conda", file)
	}
	a, err := c.admit(w, r, who, queue.KindArchive, name, ingest.MaxArchiveSize, parameters...)
	if err != nil {
		return nil, err
	}
	a.File = file
	return a, nil
}

// readAttestations takes a form's part "attestation". An empty one must not pass for none.
func readAttestations(part io.Reader) ([]byte, error) {
	data, err := text.ReadAll(part, attestation.MaxSize)
	if err == nil {
		_, err = attestation.Parse(data)
	}
	if err != nil {
		return nil, fault.Input.Errorf("the attestation is refused: %w", err)
	}
	return data, nil
}

// archiveIn returns the body, or of a form its part "archive", which a "repodata" and an "attestation" may precede.
func (a *arrival) archiveIn(r *http.Request) (io.Reader, error) {
	form, err := r.MultipartReader()
	if errors.Is(err, http.ErrNotMultipart) {
		return r.Body, nil
	} else if err != nil {
		return nil, fault.Input.Wrap(err)
	}
	part, err := form.NextPart()
	if err == nil && part.FormName() == "repodata" {
		if a.Repodata, err = text.ReadAll(a.read(part), 2*record.MaxSize); err == nil && !isPlainObject(a.Repodata) {
			err = errNotPlain
		} else if err == nil {
			part, err = form.NextPart()
		}
	}
	if err == nil && part.FormName() == "attestation" {
		if a.Attestations, err = readAttestations(a.read(part)); err != nil {
			return nil, err
		}
		part, err = form.NextPart()
	}
	if err == nil && part.FormName() != "archive" {
		err = errors.New("it has another")
	}
	if err != nil {
		return nil, fault.Input.Errorf(`the form must have a part "archive", after a "repodata" and an "attestation" if any: %w`, err)
	}
	return lastPart{part, func() bool { _, err := form.NextPart(); return errors.Is(err, io.EOF) }}, nil
}

// lastPart fails at its end if more follows, which would otherwise be ignored.
type lastPart struct {
	io.Reader
	isLast func() bool
}

func (p lastPart) Read(buffer []byte) (int, error) {
	n, err := p.Reader.Read(buffer)
	if errors.Is(err, io.EOF) && !p.isLast() {
		err = errors.New(`"archive" must be the form's last part`)
	}
	return n, err
}

func (c *channel) postRecords(w http.ResponseWriter, r *http.Request, who caller) error {
	a, err := c.admit(w, r, who, queue.KindRecords, r.PathValue("name"), maxRecordsSize, "subdir", "replace")
	if err != nil {
		return err
	}
	if a.Subdir == "" {
		return fault.Input.Errorf("records need the parameter subdir")
	}
	body := a.read(r.Body)
	start, err := io.ReadAll(io.LimitReader(body, parseAtOnce+1))
	switch {
	case err != nil:
	case !isPlainObject(start):
		err = errNotPlain
	case len(start) > parseAtOnce:
		err = c.spool(r, a, io.MultiReader(bytes.NewReader(start), body))
	default:
		err = a.take(queue.ParseRecords(r.Context(), a.Name, a.Upload, bytes.NewReader(start)))
	}
	if err != nil {
		return err
	}
	return c.enqueue(w, r, a)
}

// Compressed records could be far larger than the limit.
var errNotPlain = fault.Input.Wrap(errors.New("repodata must be sent as a JSON object, not compressed"))

func isPlainObject(start []byte) bool {
	text, _ := io.ReadAll(io.LimitReader(text.NewReader(bytes.NewReader(start)), 1024))
	return bytes.HasPrefix(bytes.TrimSpace(text), []byte("{"))
}

// take notes the result of parsing, as a worker would.
func (a *arrival) take(edit release.Edit, err error) error {
	if queue.IsUploadsFault(err) {
		a.State, a.Outcome = ledger.Failed, queue.Failure(err).Marshal()
		return nil
	}
	if err == nil {
		a.Edit, err = edit.Marshal()
	}
	return err
}

func (c *channel) postSubmission(w http.ResponseWriter, r *http.Request, who caller) error {
	a, err := c.admit(w, r, who, queue.KindSubmission, r.PathValue("name"), ingest.MaxArchiveSize, "replace")
	if err == nil {
		err = c.spool(r, a, a.read(r.Body))
	}
	if err != nil {
		return err
	}
	return c.enqueue(w, r, a)
}

func (c *channel) postRetraction(action release.Action) func(http.ResponseWriter, *http.Request, caller) error {
	return func(w http.ResponseWriter, r *http.Request, who caller) error {
		a, err := c.admit(w, r, who, string(action), r.PathValue("name"), maxRetractionSize)
		if err != nil {
			return err
		}
		// A mistyped member must not turn into a selector that matches everything.
		var body api.Retraction
		if err := json.UnmarshalRead(text.NewReader(a.read(r.Body)), &body, json.RejectUnknownMembers(true)); err != nil {
			return fault.Input.Errorf(`the body must be like {"selectors":[{"version":"1.0"}]}: %w`, err)
		}
		if len(body.Selectors) == 0 || len(body.Selectors) > maxSelectors {
			return fault.Input.Errorf("give 1 to %d selectors", maxSelectors)
		}
		edit := release.Edit{Action: action}
		for _, s := range body.Selectors {
			if s.All != (s.Version == "" && s.File == "") {
				return fault.Input.Errorf(`a selector has a version or a file, or else "all":true`)
			}
			edit.Selectors = append(edit.Selectors, release.Selector{Subdir: s.Subdir, Version: s.Version, File: s.File})
		}
		if err := a.take(edit, nil); err != nil {
			return err
		}
		return c.enqueue(w, r, a)
	}
}
