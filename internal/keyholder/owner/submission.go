package owner

import (
	"archive/zip"
	"encoding/json/v2"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/keyholder/envelope"
)

// Extension ends the default name of a submission.
const Extension = ".submission"

// manifestName is the entry that makes a zip file a submission. The others are
// archives, as SUBDIR/FILE, stored without compression.
const manifestName = "tufshard-submission.json"

type manifest struct {
	Format  int     `json:"tufshard_submission"`
	Release Release `json:"release"`
}

// Submission is an owner's signed release with its new archives. Reading one
// checks its form; the publisher verifies it against the ledger. Close it when done.
type Submission struct {
	*Roles
	Archives []ingest.Archive
	tempDir  string
}

// IsSubmission reports whether a file is meant as a submission.
func IsSubmission(path string) bool {
	if strings.HasSuffix(path, Extension) {
		return true
	}
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() || layout.IsArchive(path) {
		return false
	}
	file, err := zip.OpenReader(path)
	if err != nil {
		return false
	}
	defer file.Close()
	return len(file.File) > 0 && file.File[0].Name == manifestName
}

// ReadSubmission reads a submission, and unpacks its archives into a temporary folder.
func ReadSubmission(path string) (*Submission, error) {
	s := new(Submission)
	if err := s.read(path); err != nil {
		return nil, errors.Join(fault.Input.Errorf("%s is not a usable submission: %w", path, err), s.Close())
	}
	return s, nil
}

// WithSubmissions reads submissions for the length of one call.
func WithSubmissions(paths []string, use func([]*Submission) error) (err error) {
	var submissions []*Submission
	defer func() {
		for _, submission := range submissions {
			err = errors.Join(err, submission.Close())
		}
	}()
	for _, path := range paths {
		submission, err := ReadSubmission(path)
		if err != nil {
			return err
		}
		submissions = append(submissions, submission)
	}
	return use(submissions)
}

func (s *Submission) read(path string) error {
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	file, err := zip.OpenReader(path)
	if err != nil {
		return fmt.Errorf("%w; 'tufshard owner sign' makes one", err)
	}
	defer file.Close()
	if len(file.File) == 0 || file.File[0].Name != manifestName {
		return errors.New("it does not begin with " + manifestName)
	}
	// Entries that overlap or are compressed could fill the disk.
	room := uint64(info.Size())
	for _, entry := range file.File {
		if entry.UncompressedSize64 > room {
			return errors.New("its entries are larger than the file")
		}
		room -= entry.UncompressedSize64
	}
	err = s.readManifest(file.File[0])
	for _, entry := range file.File[1:] {
		if err == nil {
			err = s.unpack(entry)
		}
	}
	return err
}

func (s *Submission) readManifest(entry *zip.File) error {
	content, err := entry.Open()
	if err != nil {
		return err
	}
	defer content.Close()
	var m manifest
	if err := envelope.Read(text.Sized{Reader: content, Size: int64(entry.UncompressedSize64)}, "tufshard_submission", format, &m); err != nil {
		return err
	}
	s.Roles, err = m.Release.Read()
	return err
}

func (s *Submission) unpack(entry *zip.File) (err error) {
	subdir, name, _ := strings.Cut(entry.Name, "/")
	if err := errors.Join(layout.CheckSubdir(subdir), layout.CheckFileName(name)); err != nil {
		return err
	}
	if s.tempDir == "" {
		if s.tempDir, err = os.MkdirTemp("", "tufshard-submission-"); err != nil {
			return err
		}
	}
	content, err := entry.Open()
	if err != nil {
		return err
	}
	defer content.Close()
	local, err := os.Create(filepath.Join(s.tempDir, strconv.Itoa(len(s.Archives))))
	if err != nil {
		return err
	}
	sum, size, err := digest.Of(io.TeeReader(content, local))
	s.Archives = append(s.Archives, ingest.Archive{Subdir: subdir, FileName: name, Path: local.Name(), SHA256: sum, Size: size})
	return errors.Join(err, local.Close())
}

// Close deletes the unpacked archives.
func (s *Submission) Close() error { return os.RemoveAll(s.tempDir) }

// WriteSubmission writes the file that ReadSubmission reads.
func WriteSubmission(w io.Writer, release Release, archives []ingest.Archive) error {
	out := zip.NewWriter(w)
	entry, err := out.CreateHeader(&zip.FileHeader{Name: manifestName})
	if err == nil {
		err = json.MarshalWrite(entry, manifest{format, release})
	}
	for _, archive := range archives {
		if err == nil {
			err = addArchive(out, archive)
		}
	}
	return errors.Join(err, out.Close())
}

func addArchive(out *zip.Writer, archive ingest.Archive) error {
	file, err := os.Open(archive.Path)
	if err != nil {
		return err
	}
	defer file.Close()
	entry, err := out.CreateHeader(&zip.FileHeader{Name: layout.Archive(archive.Subdir, archive.FileName)})
	if err == nil {
		_, err = io.Copy(entry, file)
	}
	return err
}
