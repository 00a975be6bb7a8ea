package verify

import (
	"cmp"
	"context"
	"errors"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/lockfile"
)

// Report is the verdict on some lock files.
type Report struct {
	// Verified counts the entries that hold. The next three count those that were passed over.
	Verified int `json:"verified"`
	Unsigned int `json:"unsigned"`
	PyPI     int `json:"pypi"`
	Source   int `json:"source"`
	// Failures has every entry that does not hold.
	Failures []Remark `json:"failures"`
	Notes    []Remark `json:"notes"`

	errs []error
}

// Remark is about one entry or, without a URL, about a whole path.
type Remark struct {
	Path    string `json:"path"`
	Package string `json:"package"`
	URL     string `json:"url"`
	// Kind is the exit code that a failure has by itself.
	Kind    fault.Kind `json:"exit,omitzero"`
	Message string     `json:"message"`
}

// Err joins the failures.
func (r *Report) Err() error { return errors.Join(r.errs...) }

// Locks checks every entry of the locks.
func Locks(ctx context.Context, channels []*Channel, locks []*lockfile.Lock, options Options) (*Report, error) {
	var entries []lockfile.Entry
	for _, lock := range locks {
		entries = append(entries, lock.Entries...)
	}
	outcomes, err := Check(ctx, channels, entries, options)
	if err != nil {
		return nil, err
	}
	report := &Report{}
	for _, lock := range locks {
		for _, outcome := range outcomes[:len(lock.Entries)] {
			report.add(lock.Path, outcome)
		}
		outcomes, report.PyPI, report.Source = outcomes[len(lock.Entries):], report.PyPI+lock.PyPI, report.Source+lock.Source
		if lock.IsEnvironment {
			report.Notes = append(report.Notes, Remark{Path: lock.Path, Message: "this checks the environment's records, not its unpacked files"})
		}
	}
	return report, nil
}

func (r *Report) add(path string, o Outcome) {
	remark := Remark{Path: path, Package: cmp.Or(o.Name, layout.Namesake(o.Location.File())), URL: o.Location.String(), Message: o.Note}
	switch {
	case o.Err != nil:
		remark.Kind, remark.Message = fault.KindOf(o.Err), o.Err.Error()
		r.Failures, r.errs = append(r.Failures, remark), append(r.errs, o.Err)
		return
	case o.PassedOver:
		r.Unsigned++
	default:
		r.Verified++
	}
	if o.Note != "" {
		r.Notes = append(r.Notes, remark)
	}
}
