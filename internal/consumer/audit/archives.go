package audit

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/attestation"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/subrepo/shard"
)

const (
	// maxArchiveSize is for records that give no size.
	maxArchiveSize = 64 << 30
	// archivesAtOnce is for each package.
	archivesAtOnce = 4
)

// archive is what a record says of its file.
type archive struct {
	path string
	sum  [32]byte
	// size is -1 if the record gives none.
	size   int64
	hashed bool
	// withdrawn is set if only the source has the record.
	withdrawn bool
	// attestations is their hash, or zero.
	attestations [32]byte
}

// archivesOf lists the files of a shard and its source, either of which may be nil.
func archivesOf(subdir string, published, source *shard.Shard) (archives []archive) {
	listed := map[string]bool{}
	for _, s := range []*shard.Shard{published, source} {
		if s == nil {
			continue
		}
		for _, r := range s.Records {
			if listed[r.FileName()] {
				continue
			}
			listed[r.FileName()] = true
			a := archive{path: layout.Archive(subdir, r.FileName()), size: -1, withdrawn: s != published}
			a.sum, a.hashed = r.SHA256()
			a.attestations, _ = attestation.Of(r)
			if size, ok := r.Size(); ok {
				a.size = size
			}
			archives = append(archives, a)
		}
	}
	return archives
}

func (in *inspector) checkArchives(ctx context.Context, archives []archive, p *packageRepo) {
	site, ok := in.archiveSite()
	if !ok {
		return
	}
	var known map[archive]bool
	if earlier := in.packages[in.Repo]; earlier != nil {
		known = earlier.intact
	}
	right := checkEach(ctx, archivesAtOnce, archives, func(a archive) bool {
		in.checkAttestations(ctx, site, a)
		return known[a] || in.checkArchive(ctx, site, a)
	})
	intact := map[archive]bool{}
	for i, a := range archives {
		if right[i] {
			intact[a] = true
		}
	}
	if p.archives = len(intact); in.inDoubt() {
		p.intact = intact
	}
}

func (in *inspector) archiveSite() (*transport.Site, bool) {
	d := in.top.description
	if d == nil {
		in.skipped = true
		return nil, false // that has a finding of its own
	}
	if d.BaseURL == "" {
		return in.site, true
	}
	site, err := in.site.Sibling(d.BaseURL)
	if err != nil {
		in.Add(finding.Finding{Severity: finding.Unreachable, Kind: finding.Unread, File: in.Repo.Dir(),
			Message: fmt.Sprintf("its archives are at base_url, but %v", err), Doubt: finding.Firm})
	}
	return site, err == nil
}

func (in *inspector) checkArchive(ctx context.Context, site *transport.Site, a archive) bool {
	request := transport.Request{Path: a.path, Limit: a.size, Signed: a.size >= 0}
	if !request.Signed {
		request.Limit = maxArchiveSize
	}
	var sum [32]byte
	var size int64
	err := in.ask(func() error {
		return site.Stream(ctx, request, func(body io.Reader) (err error) {
			sum, size, err = digest.Of(body)
			return err
		})
	})
	switch {
	case err != nil:
	case request.Signed && size != a.size:
		err = fmt.Errorf("it has %d bytes where its record says %d", size, a.size)
	case !a.hashed:
		in.unchecked(a.path, "its record has no sha256")
		return false
	case sum != a.sum:
		err = errors.New("its SHA-256 is not that of its record")
	default:
		return true
	}
	f := in.failure(a.path, finding.ReplaceArchive, err)
	if a.withdrawn && transport.Missing(err) {
		f.Severity, f.Kind, f.Message = finding.Hint, finding.Missing, "it is missing; its record is withdrawn, but lock files may still name it"
	}
	if site != in.site {
		f.Repair, f.Message = "", f.Message+"; the archives are kept at "+site.String()
	}
	in.Add(f)
	return false
}
