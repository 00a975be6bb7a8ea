package audit

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"

	"golang.org/x/sync/errgroup"

	"github.com/tufshard/tufshard/internal/base/layout"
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
			if size, ok := r.Size(); ok {
				a.size = size
			}
			archives = append(archives, a)
		}
	}
	return archives
}

func (l *look) checkArchives(ctx context.Context, archives []archive, p *packageRepo) {
	site, ok := l.archiveSite()
	if !ok {
		return
	}
	var known map[archive]bool
	if earlier := l.packages[l.repo]; earlier != nil {
		known = earlier.intact
	}
	right := make([]bool, len(archives))
	var group errgroup.Group
	group.SetLimit(archivesAtOnce)
	for i, a := range archives {
		group.Go(func() error {
			right[i] = known[a] || l.checkArchive(ctx, site, a)
			return nil
		})
	}
	_ = group.Wait() // failures are findings
	intact := map[archive]bool{}
	for i, a := range archives {
		if right[i] {
			intact[a] = true
		}
	}
	if p.archives = len(intact); l.inDoubt() {
		p.intact = intact
	}
}

func (l *look) archiveSite() (*transport.Site, bool) {
	d := l.top.description
	if d == nil {
		l.skipped = true
		return nil, false // that has a finding of its own
	}
	if d.BaseURL == "" {
		return l.site, true
	}
	site, err := l.site.Sibling(d.BaseURL)
	if err != nil {
		l.add(Finding{Severity: Unreachable, Kind: Unread, File: l.repo.Dir(), Message: fmt.Sprintf("its archives are at base_url, but %v", err), doubt: firm})
	}
	return site, err == nil
}

func (l *look) checkArchive(ctx context.Context, site *transport.Site, a archive) bool {
	request := transport.Request{Path: a.path, Limit: a.size, Signed: a.size >= 0}
	if !request.Signed {
		request.Limit = maxArchiveSize
	}
	var sum [32]byte
	var size int64
	err := l.ask(func() error {
		return site.Stream(ctx, request, func(body io.Reader) (err error) {
			hash := sha256.New()
			size, err = io.Copy(hash, body)
			hash.Sum(sum[:0])
			return err
		})
	})
	switch {
	case err != nil:
	case request.Signed && size != a.size:
		err = fmt.Errorf("it has %d bytes where its record says %d", size, a.size)
	case !a.hashed:
		l.unchecked(a.path, "its record has no sha256")
		return false
	case sum != a.sum:
		err = errors.New("its SHA-256 is not that of its record")
	default:
		return true
	}
	f := l.failure(a.path, replaceArchive, err)
	if a.withdrawn && f.Kind == Missing {
		f.Severity, f.Message = Hint, "it is missing; its record is withdrawn, but lock files may still name it"
	}
	if site != l.site {
		f.Repair, f.Message = "", f.Message+"; the archives are kept at "+site.String()
	}
	l.add(f)
	return false
}
