package audit

import (
	"bytes"
	"context"
	"crypto/sha256"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/notices"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/role"
)

func (a *auditor) readNotices(ctx context.Context) servedIndex {
	data, err := a.read(ctx, layout.Notices, notices.MaxSize)
	return servedIndex{layout.Notices, data, err}
}

func noticesIn(targets *role.Targets) []byte { return indexCustom(targets, layout.Noarch).Notices }

// checkNotices checks that notices.json is one that the catalog has signed.
func (in *inspector) checkNotices(ctx context.Context, file servedIndex) {
	if !in.catalog.verified {
		return
	}
	signed := noticesIn(in.catalog.Targets.Signed)
	current, err := notices.Decode(signed)
	switch {
	case err != nil:
		in.signedWrongly(in.catalog.targetsFile(), "its notices are refused: %v", err)
	case transport.Missing(file.err) && len(current) > 0:
		in.behind(file.path, "it is missing, as in a copy that an earlier release has mirrored")
	case transport.Missing(file.err):
	case len(signed) == 0 && !unanswered(file.err): // it may be the operator's own
		in.Hint(finding.Stray, file.path, "", "conda shows it to users, but the catalog signs no notices; 'tufshard notice add' posts signed ones")
	case file.err != nil:
		in.failed(file.path, file.err)
	case !bytes.Equal(file.data, signed):
		in.checkOtherNotices(ctx, file)
	}
}

func (in *inspector) checkOtherNotices(ctx context.Context, file servedIndex) {
	var oldest time.Time
	result := in.searchHistory(ctx, in.catalog.verifiedRepo, func(t *role.Targets) bool {
		oldest = createdAt(t, layout.Noarch)
		return len(file.data) > 0 && bytes.Equal(noticesIn(t), file.data)
	})
	switch {
	case result.err != nil:
		in.failed(file.path, result.err)
	case result.found:
		in.behind(file.path, "it holds notices that the catalog has signed, and not the current ones")
	default:
		in.notSigned(file.path, sha256.Sum256(file.data), !result.complete && in.isRecent(oldest), nil)
	}
}
