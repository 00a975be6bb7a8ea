package owner

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"github.com/gofrs/flock"

	"github.com/tufshard/tufshard/internal/base/atomicfile"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/keyholder/envelope"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
)

// DefaultLifetime is how long an owner's root and targets last.
const DefaultLifetime = 365 * 24 * time.Hour

const stateName = "owner.json"

// KeyDir is where an owner's folder keeps its keys.
func KeyDir(dir string) string { return filepath.Join(dir, "owner-keys") }

// Folder is where an owner keeps one package's keys and its last release.
type Folder struct {
	Dir  string
	Keys *keyring.Offline
	// Out is the submission to write. The default is NAME-VERSION.submission.
	Out      string
	Now      time.Time
	Lifetime time.Duration
}

type stateFile struct {
	Format  int     `json:"tufshard_owner"`
	Release Release `json:"release"`
}

// Result says what was signed.
type Result struct {
	Name       string `json:"name"`
	Submission string `json:"submission"`
	// Root and Targets are versions.
	Root        int64     `json:"root"`
	Targets     int64     `json:"targets"`
	Expires     time.Time `json:"expires"`
	RootKeys    []string  `json:"root_keys"`
	TargetsKeys []string  `json:"targets_keys"`
	// Files lists every record as SUBDIR/FILE.
	Files    []string `json:"files"`
	Archives int      `json:"archives"`
	NewKeys  []string `json:"new_keys"`
	Warnings []string `json:"warnings"`
}

// update signs the next release, given the last one or nil. The folder records
// it before the submission is written, so that no version is signed twice.
func (f Folder) update(ctx context.Context, sign func(last *Roles) (*signer, error)) (Result, error) {
	lock := flock.New(filepath.Join(f.Dir, stateName+".lock"))
	defer lock.Close()
	if _, err := lock.TryLockContext(ctx, 10*time.Millisecond); err != nil {
		return Result{}, fault.Input.Errorf("opening the owner's folder: %w; name it with --dir", err)
	}
	last, err := f.load()
	if err != nil {
		return Result{}, err
	}
	s, err := sign(last)
	if err != nil {
		return Result{}, err
	}
	release, err := s.signTargets(ctx)
	if err != nil {
		return Result{}, err
	}
	result := s.result()
	result.Submission = cmp.Or(f.Out, result.Name+"-"+strconv.FormatInt(result.Targets, 10)+Extension)
	if _, err := os.Stat(result.Submission); err != nil || !IsSubmission(result.Submission) {
		if err := keyring.CheckAbsent(result.Submission); err != nil {
			return Result{}, err
		}
	}
	if result.NewKeys, err = f.Keys.Save(); err != nil {
		return Result{}, err
	}
	return result, f.save(result.Submission, release, s.archives)
}

func (f Folder) save(out string, release Release, archives []ingest.Archive) error {
	if err := envelope.WriteFile(filepath.Join(f.Dir, stateName), stateFile{format, release}); err != nil {
		return err
	}
	return atomicfile.Write(out, envelope.Public, func(w io.Writer) error { return WriteSubmission(w, release, archives) })
}

// load verifies the last release, since whatever it holds is about to be signed again.
func (f Folder) load() (last *Roles, err error) {
	var state stateFile
	path := filepath.Join(f.Dir, stateName)
	err = envelope.ReadFile(path, "tufshard_owner", format, &state)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err == nil {
		last, err = state.Release.Read()
	}
	if err == nil {
		err = last.Root().CheckSelfSigned()
	}
	if err == nil && !last.Targets.Meets(last.Root().Keys.Targets) {
		err = errors.New("its targets are not signed by the owner's key")
	}
	if err != nil {
		return nil, fault.Input.Errorf("%s is damaged: %w; restore it, or move it aside and run 'tufshard owner init' with the same keys", path, err)
	}
	return last, nil
}

func (s *signer) result() Result {
	result := Result{
		Name: s.name, Root: s.repo.Root().Version, Targets: s.repo.Targets.Version, Expires: s.repo.Targets.Expires,
		RootKeys: strict.IDs(s.listed.Root), TargetsKeys: strict.IDs(s.listed.Targets), Archives: len(s.archives), Warnings: s.warnings,
	}
	if s.repo.Root().Expires.Before(result.Expires) {
		result.Expires = s.repo.Root().Expires
	}
	for subdir, source := range s.sources {
		for _, record := range source.Records {
			result.Files = append(result.Files, layout.Archive(subdir, record.FileName()))
		}
	}
	slices.Sort(result.Files)
	return result
}
