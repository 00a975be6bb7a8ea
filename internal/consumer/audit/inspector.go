package audit

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/role"
)

// maxFailures is how many requests in a row may go unanswered before the audit stops asking.
const maxFailures = 256

var errGaveUp = fault.Unavailable.Errorf("not requested, because the channel has stopped answering")

func (a *auditor) gaveUp() bool { return a.failures.Load() >= maxFailures }

// unanswered reports whether an error says nothing about the file.
func unanswered(err error) bool { return errors.Is(err, fault.Unavailable) && !transport.Missing(err) }

func (a *auditor) ask(request func() error) error {
	if a.gaveUp() {
		return errGaveUp
	}
	err := request()
	if unanswered(err) {
		a.failures.Add(1)
	} else if !a.gaveUp() {
		a.failures.Store(0)
	}
	return err
}

func (a *auditor) get(ctx context.Context, request transport.Request) (body []byte, err error) {
	err = a.ask(func() error {
		response, err := a.site.Get(ctx, request)
		body = response.Body
		return err
	})
	if err != nil {
		return nil, err
	}
	return body, nil
}

func (a *auditor) read(ctx context.Context, path string, limit int64) ([]byte, error) {
	return a.get(ctx, transport.Request{Path: path, Limit: limit})
}

func (a *auditor) stream(ctx context.Context, path string, limit int64, read func(io.Reader) error) error {
	return a.ask(func() error { return a.site.Stream(ctx, transport.Request{Path: path, Limit: limit}, read) })
}

var errWrongHash = errors.New("it is not the file that was signed: its SHA-256 differs")

// readHashed returns a file that is named after its hash.
func (a *auditor) readHashed(ctx context.Context, request transport.Request, sum [32]byte) ([]byte, error) {
	data, err := a.get(ctx, request)
	if err == nil && sha256.Sum256(data) != sum {
		return nil, errWrongHash
	}
	return data, err
}

// look gathers findings about one repo, or with an empty repo about the channel.
type look struct {
	*auditor
	repo layout.Repo
	// owned is set where the root and the targets are a publisher's.
	owned bool
	// skipped is set if some other failure kept a check from being made. Should
	// that failure pass, the check must not be lost with it.
	skipped bool

	mu       sync.Mutex
	findings []Finding
}

func (a *auditor) look(repo layout.Repo) *look { return &look{auditor: a, repo: repo} }

func (l *look) add(f Finding) {
	if f.Package == "" {
		f.Package = packageOf(l.repo)
	}
	f.File, f.Message = clip(f.File), clip(f.Message)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.findings = append(l.findings, f)
}

func (l *look) damage(kind Kind, file, repair, format string, args ...any) {
	l.add(Finding{Severity: Damage, Kind: kind, File: file, Repair: repair, Message: fmt.Sprintf(format, args...)})
}

func (l *look) behind(file, format string, args ...any) {
	l.add(Finding{Severity: Hint, Kind: Behind, File: file, Repair: reindexOf(l.repo), Message: fmt.Sprintf(format, args...)})
}

// unchecked notes what the audit cannot judge.
func (l *look) unchecked(file, format string, args ...any) {
	l.add(Finding{Severity: Hint, Kind: Unchecked, File: file, Message: fmt.Sprintf(format, args...), doubt: firm})
}

// failed records why a file that must be there is of no use.
func (l *look) failed(file string, err error) { l.add(l.failure(file, reindexOf(l.repo), err)) }

func (a *auditor) failure(file, repair string, err error) Finding {
	f := Finding{Severity: Damage, Kind: Altered, File: file, Repair: repair, Message: strings.TrimPrefix(err.Error(), a.site.URL(file)+": ")}
	switch {
	case errors.Is(err, transport.ErrForbidden):
		f.Kind = Missing
	case transport.Missing(err):
		f.Kind, f.Message = Missing, "it is missing"
	case errors.Is(err, errGaveUp):
		f = Finding{Severity: Unreachable, Kind: Unread, File: ".", Message: "the channel stopped answering, so the audit is incomplete"}
	case unanswered(err):
		f.Severity, f.Kind, f.Repair = Unreachable, Unread, ""
	case layout.ContentAddressed(file):
		f.doubt = firm
	}
	return f
}

// signedWrongly is for what only a stolen key or a fault in the signer explains.
func (l *look) signedWrongly(file, format string, args ...any) {
	l.damage(Inconsistent, file, l.signAgain(), format, args...)
}

func (l *look) signAgain() string {
	switch {
	case l.owned:
		return ownerSign
	case l.repo == layout.Top:
		return revoke("registrar")
	}
	return revoke("content")
}

// blob is a signed file that is named after its hash.
type blob struct {
	path   string
	sum    [32]byte
	length int64
}

// blobOf locates a target. role is the file that lists it.
func (l *look) blobOf(listedIn, name string, target *metadata.TargetFiles, limit int64) (blob, bool) {
	sum, err := role.SHA256Of(target)
	if err != nil || target.Length < 0 || target.Length > limit {
		l.signedWrongly(listedIn, "its target %q needs a SHA-256, and a length of at most %d bytes", name, limit)
		return blob{}, false
	}
	return blob{layout.Hashed(name, sum), sum, target.Length}, true
}

// fetch returns a blob's bytes, or records why not and returns nil.
func (l *look) fetch(ctx context.Context, b blob, repair string) []byte {
	data, err := l.readHashed(ctx, transport.Request{Path: b.path, Limit: b.length, Signed: true}, b.sum)
	if err == nil && int64(len(data)) != b.length {
		err = fmt.Errorf("it has %d bytes where %d were signed", len(data), b.length)
	}
	if err != nil {
		l.add(l.failure(b.path, repair, err))
		return nil
	}
	return data
}

// inDoubt reports whether another look could have another outcome.
func (l *look) inDoubt() bool {
	return l.skipped || slices.ContainsFunc(l.findings, func(f Finding) bool { return f.doubt != firm })
}
