package audit

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/role"
)

// inspector makes checks, and logs what they find about one repo, or with no repo about the channel.
type inspector struct {
	*auditor
	finding.Log
	// owned is set where the root and the targets are an owner's.
	owned bool
	// skipped is set if some other failure kept a check from being made. Should
	// that failure pass, the check must not be lost with it.
	skipped bool
}

func (a *auditor) inspect(repo layout.Repo) *inspector {
	return &inspector{auditor: a, Log: finding.Log{Repo: repo}}
}

func (in *inspector) behind(file, format string, args ...any) {
	in.Hint(finding.Behind, file, finding.ReindexOf(in.Repo), format, args...)
}

// unchecked notes what the audit cannot judge.
func (in *inspector) unchecked(file, format string, args ...any) {
	in.Add(finding.Finding{Severity: finding.Hint, Kind: finding.Unchecked, File: file, Message: fmt.Sprintf(format, args...), Doubt: finding.Firm})
}

// failed records why a file that must be there is of no use.
func (in *inspector) failed(file string, err error) {
	in.Add(in.failure(file, finding.ReindexOf(in.Repo), err))
}

func (a *auditor) failure(file, repair string, err error) finding.Finding {
	f := finding.Finding{Severity: finding.Damage, Kind: finding.Altered, File: file, Repair: repair,
		Message: strings.TrimPrefix(err.Error(), a.site.URL(file)+": ")}
	switch {
	case errors.Is(err, transport.ErrWebPage):
		f.Severity, f.Kind, f.Repair = finding.Unreachable, finding.Unread, ""
	case errors.Is(err, transport.ErrForbidden):
		f.Kind = finding.Missing
	case transport.Missing(err):
		f.Kind, f.Message = finding.Missing, "it is missing"
	case errors.Is(err, errGaveUp):
		f = finding.Finding{Severity: finding.Unreachable, Kind: finding.Unread, File: ".",
			Message: "the channel stopped answering, so the audit is incomplete"}
	case unanswered(err):
		f.Severity, f.Kind, f.Repair = finding.Unreachable, finding.Unread, ""
	case layout.ContentAddressed(file):
		f.Doubt = finding.Firm
	}
	return f
}

// signedWrongly is for what only a stolen key or a fault in the signer explains.
func (in *inspector) signedWrongly(file, format string, args ...any) {
	repair := finding.Revoke("content")
	if in.owned {
		repair = finding.OwnerSign
	} else if in.Repo == layout.Top {
		repair = finding.Revoke("registrar")
	}
	in.Damage(finding.Inconsistent, file, repair, format, args...)
}

// blob is a signed file that is named after its hash.
type blob struct {
	path   string
	sum    [32]byte
	length int64
}

// blobOf locates a target. listedIn is the file that lists it.
func (in *inspector) blobOf(listedIn, name string, target *metadata.TargetFiles, limit int64) (blob, bool) {
	sum, err := role.SHA256Of(target)
	if err != nil || target.Length < 0 || target.Length > limit {
		in.signedWrongly(listedIn, "its target %q needs a SHA-256, and a length of at most %d bytes", name, limit)
		return blob{}, false
	}
	return blob{layout.Hashed(name, sum), sum, target.Length}, true
}

// fetch returns a blob's bytes, or records why not and returns nil.
func (in *inspector) fetch(ctx context.Context, b blob, repair string) []byte {
	data, err := in.readHashed(ctx, transport.Request{Path: b.path, Limit: b.length, Signed: true}, b.sum)
	if err == nil && int64(len(data)) != b.length {
		err = fmt.Errorf("it has %d bytes where %d were signed", len(data), b.length)
	}
	if err != nil {
		in.Add(in.failure(b.path, repair, err))
		return nil
	}
	return data
}

// inDoubt reports whether another pass could have another outcome.
func (in *inspector) inDoubt() bool {
	return in.skipped || slices.ContainsFunc(in.Findings, func(f finding.Finding) bool { return f.Doubt != finding.Firm })
}
