package ingest

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"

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
func (r *reader) warnOfMissingArchives() {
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
		if n := present[folder.subdir]; n < folder.records {
			r.warn("%s has usable archives for only %d of its %d listed records", folder.file, n, folder.records)
		}
	}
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
		err = r.work.submit(func(ctx context.Context, parser *record.Parser) commit {
			var made record.Record
			var err error
			if hasHash || !isArchive {
				err = hashOnly(ctx, &a)
			} else {
				made, err = indexArchive(ctx, parser, &a, r.Now)
			}
			return func() error { return r.addArchive(a, made, err, taken) }
		})
		if err != nil {
			return err
		}
	}
	return r.work.drain()
}

func hashOnly(ctx context.Context, a *Archive) error {
	file, content, err := openArchive(a)
	if err != nil {
		return err
	}
	defer file.Close()
	return hashArchive(ctx, content, a)
}

// addArchive adds what was read, or refuses it. taken has the hash of each
// archive that was added, by subdir and file name.
func (r *reader) addArchive(a Archive, made record.Record, problem error, taken map[[2]string][32]byte) error {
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
		problem = checkArchive(a, made, listed.record)
	}
	if problem != nil {
		if listed.found && !repeated {
			r.dropRecord(a.Subdir, listed) // or it would promise an archive that is not there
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
