package ingest

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/conda/archive"
)

// localFile is an archive, or another file that counts as one if a record lists it.
type localFile struct {
	path   string
	subdir string // empty if the archive is to say
}

// mixedFolder has both archives and a listing, of so many records.
type mixedFolder struct {
	origin
	records int
}

// warnOfMissingArchives points out a listing that has outlived some of its archives.
func (r *reader) warnOfMissingArchives() error {
	present := map[string]int{}
	for _, names := range r.batch.store.names {
		for _, info := range names {
			for _, a := range info.archives {
				if !a.Indexed {
					present[a.Subdir]++
				}
			}
		}
	}
	for _, folder := range r.mixed {
		if present[folder.subdir] >= folder.records {
			continue
		}
		missing, err := r.batch.withoutArchive(folder.subdir)
		if err != nil {
			return err
		}
		if len(missing) > 0 {
			r.warn("%s still lists %s, whose archives are not in its folder, so they are published, even with --sync; if you deleted them, %s",
				folder.file, text.Few(missing), staleAdvice)
		}
	}
	return nil
}

const staleAdvice = "that listing is stale: index the folder again, or move its repodata files aside"

func (b *Batch) withoutArchive(subdir string) (files []string, err error) {
	for packages, err := range b.Chunks() {
		if err != nil {
			return nil, err
		}
		for _, pkg := range packages {
			has := map[string]bool{}
			for _, a := range pkg.Archives {
				has[a.FileName] = has[a.FileName] || a.Subdir == subdir
			}
			for _, r := range pkg.Shards[subdir].Records {
				if !has[r.FileName()] {
					files = append(files, r.FileName())
				}
			}
		}
	}
	return files, nil
}

func (r *reader) readArchives() error {
	taken := map[[2]string][32]byte{}
	for _, file := range r.files {
		a := Archive{Subdir: file.subdir, FileName: filepath.Base(file.path), Path: file.path}
		listed, err := r.batch.store.find(a.Subdir, a.FileName)
		if err != nil {
			return err
		}
		if !listed.found {
			a.FileName = lowerExtension(a.FileName)
		}
		_, hasHash := listed.record.SHA256()
		isArchive := archive.Extension(a.FileName) != ""
		if !isArchive && !listed.found {
			continue
		}
		wantsExports := isArchive && !r.Verbatim && listed.record.Fields().Get(runExports) == nil
		err = r.work.submit(func(ctx context.Context, parser *record.Parser) commit {
			var made record.Record
			var exports msgpack.Value
			var err error
			if hasHash || !isArchive {
				exports, err = hashListed(ctx, &a, wantsExports)
			} else if made, err = r.indexArchive(ctx, parser, &a); wantsExports {
				exports = made.Fields().Get(runExports)
			}
			return func() error { return r.addArchive(a, made, exports, err, taken) }
		})
		if err != nil {
			return err
		}
	}
	return r.work.drain()
}

// hashListed reads an archive that has a record already, and so need not be one that can be opened.
func hashListed(ctx context.Context, a *Archive, wantsExports bool) (exports msgpack.Value, err error) {
	file, content, err := openArchive(a)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	if wantsExports {
		if _, found, err := readMetadata(ctx, content, a.FileName); err == nil {
			exports = found
		}
	}
	return exports, hashArchive(ctx, content, a)
}

// addArchive adds what was read, or refuses it. taken has the hash of each
// archive that was added, by subdir and file name.
func (r *reader) addArchive(a Archive, made record.Record, exports msgpack.Value, problem error, taken map[[2]string][32]byte) error {
	listed, err := r.batch.store.find(a.Subdir, a.FileName)
	if err != nil {
		return err
	}
	key := [2]string{a.Subdir, a.FileName}
	earlier, repeated := taken[key]
	switch {
	case problem != nil:
	case repeated && earlier == a.SHA256:
		return nil
	case repeated, listed.found && r.batch.store.dropped[listed.at]:
		problem = errClash
	case listed.found:
		if problem = checkArchive(a, made, listed.record); problem != nil {
			problem = fmt.Errorf("%w in %s; if the archive was rebuilt, %s", problem, r.listings[a.Subdir], staleAdvice)
		}
	}
	if problem != nil {
		if listed.found && !repeated {
			r.dropRecord(listed) // or it would promise an archive that is not there
		}
		return r.reject(a.Path, a.FileName, problem)
	}
	if a.Indexed = !listed.found; a.Indexed {
		if _, known := r.batch.Subdirs[a.Subdir]; !known {
			r.batch.Subdirs[a.Subdir] = Subdir{}
		}
		if err := r.addRecord(origin{a.Path, a.Subdir}, made); err != nil {
			return err
		}
		if built, _ := made.Fields().Get("timestamp").Int(); built > r.Now.UnixMilli() {
			r.warn("%s says that it was built in the future; check the builder's clock", a.Path) // CEP 47
		}
		listed.record = made
	} else if err := r.addRunExports(origin{a.Path, a.Subdir}, a.FileName, exports); err != nil {
		return err
	}
	taken[key] = a.SHA256
	info := r.batch.store.infoOf(listed.record.Name())
	info.archives = append(info.archives, a)
	return nil
}

// checkArchive compares an archive with its listed record. made is empty if the
// archive was only hashed.
func checkArchive(a Archive, made, listed record.Record) error {
	if size, ok := listed.Size(); ok && size != a.Size {
		return fmt.Errorf("it has %d bytes, and its record says %d", a.Size, size)
	}
	if sum, ok := listed.SHA256(); ok && sum != a.SHA256 {
		return fmt.Errorf("its SHA-256 is %x, and its record says %x", a.SHA256, sum)
	}
	if made.Fields() != nil && listed.Fields().Get("md5") != nil && !record.SameField(made, listed, "md5") {
		return errors.New("its MD5 differs from its record's")
	}
	return nil
}
