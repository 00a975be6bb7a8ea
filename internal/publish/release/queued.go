package release

import (
	"cmp"
	"context"
	"encoding/json/v2"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/attestation"
	"github.com/tufshard/tufshard/internal/conda/ingest"
	"github.com/tufshard/tufshard/internal/conda/installable"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/subrepo/shard"
)

const editVersion = 1

// Edit is a queued change of one package, parsed. It is a retraction if it has
// an Action, an owner's release if it has that, and otherwise an addition.
// The tags are the stored format.
type Edit struct {
	Version int `json:"version"`

	Action    Action     `json:"action,omitzero"`
	Selectors []Selector `json:"selectors,omitzero"`

	Release *owner.Release `json:"release,omitzero"`

	// Shard holds the records to add to Subdir, compressed.
	Subdir string `json:"subdir,omitzero"`
	Shard  []byte `json:"shard,omitzero"`
	// Sync also removes the package's other records from Subdir.
	Sync bool `json:"sync,omitzero"`

	Replace  bool             `json:"replace,omitzero"`
	Archives []SpooledArchive `json:"archives,omitzero"`
	// Attestations have been checked against an addition's one archive.
	Attestations []byte `json:"attestations,omitzero"`
}

// Selector picks records of a package. Its empty members match anything.
type Selector struct {
	Subdir  string `json:"subdir,omitzero"`
	Version string `json:"version,omitzero"`
	File    string `json:"file,omitzero"`
}

// SpooledArchive is an archive that has been checked against its hash.
type SpooledArchive struct {
	Subdir   string      `json:"subdir"`
	FileName string      `json:"file"`
	Content  ledger.Blob `json:"content"`
	Indexed  bool        `json:"indexed,omitzero"`
	// Spooled is empty if the tree is thought to have the archive.
	Spooled string `json:"spooled,omitzero"`
}

// AddArchive notes an archive, and the spool entry that holds it.
func (e *Edit) AddArchive(a ingest.Archive, spooled string) {
	e.Archives = append(e.Archives, SpooledArchive{a.Subdir, a.FileName, ledger.Blob{SHA256: a.SHA256, Size: a.Size}, a.Indexed, spooled})
}

// Spooled lists the spool entries that the edit needs.
func (e Edit) Spooled() (names []string) {
	for _, a := range e.Archives {
		if a.Spooled != "" {
			names = append(names, a.Spooled)
		}
	}
	return names
}

// Marshal returns the edit as the queue holds it.
func (e Edit) Marshal() ([]byte, error) {
	e.Version = editVersion
	return json.Marshal(e)
}

func decodeEdit(c ledger.Change) (change, error) {
	var e Edit
	if err := json.Unmarshal(c.Edit, &e); err != nil || e.Version != editVersion {
		return nil, errors.Join(fmt.Errorf("change %d is in format %d; upgrade tufshard", c.ID, e.Version), err)
	}
	archives := make([]ingest.Archive, len(e.Archives))
	for i, a := range e.Archives {
		// A queued archive's Path is its spool entry; see Queued.Sign.
		archives[i] = ingest.Archive{Subdir: a.Subdir, FileName: a.FileName, Path: a.Spooled, SHA256: a.Content.SHA256, Size: a.Content.Size, Indexed: a.Indexed}
	}
	switch {
	case e.Action != "":
		return e.retraction(c.Name), nil
	case e.Release != nil:
		roles, err := e.Release.Read()
		return submitted{Submission: &owner.Submission{Roles: roles, Archives: archives}, replace: e.Replace}, fault.Input.Wrap(err)
	}
	records, err := shard.Decode(e.Shard)
	pkg := ingest.Package{Name: c.Name, Shards: map[string]shard.Shard{e.Subdir: records}, Archives: archives}
	added := addition{Package: pkg, replace: e.Replace, sync: map[string]bool{e.Subdir: e.Sync}}
	if err == nil && e.Attestations != nil {
		added.attestations, err = attestation.Parse(e.Attestations)
	}
	return added, fault.Input.Wrap(err)
}

func (e Edit) retraction(name string) retraction {
	r := retraction{action: e.Action}
	for _, s := range e.Selectors {
		text := strings.TrimSuffix(name+"/"+s.Version, "/")
		if s.File != "" {
			text = s.File
		}
		r.selectors = append(r.selectors, selector{text: text, name: name, subdir: s.Subdir, version: s.Version, file: s.File})
	}
	return r
}

// IsRefusal tells what is wrong with a change from a fault that may pass.
func IsRefusal(err error) bool {
	if errors.Is(err, keyring.ErrMissing) {
		return false // the host's fault, not the change's
	}
	return errors.Is(err, fault.Input) || errors.Is(err, fault.Verification) || errors.Is(err, fault.Expired)
}

// queuedChange is a change that notes what it does.
type queuedChange struct {
	ledger.Change
	report *Report
	// doomed are the files that may still be deleted.
	doomed map[string]bool
}

func (q *queuedChange) packageName() string { return q.Name }

func (q *queuedChange) apply(ctx context.Context, d *draft) error {
	inner, err := decodeEdit(q.Change)
	if err != nil {
		return err
	}
	if inner.packageName() != q.Name {
		return fault.Input.Errorf("it was sent for %s, and is of %s", q.Name, inner.packageName())
	}
	if added, ok := inner.(addition); ok && q.Kind != KindUpdate {
		if err := d.dateUpload(ctx, added); err != nil {
			return err
		}
	}
	before := d.clone()
	d.report = Report{}
	if err := inner.apply(ctx, d); err != nil {
		return err
	}
	if err := cmp.Or(d.checkReach(inner), d.checkSpooled(ctx, before.archives), CheckMaxRemove(d.Publisher, d.report.Removed), d.checkNotAmong(q.doomed)); err != nil {
		return err
	}
	*q.report = d.reportSince(before)
	before.report.Add(d.report)
	d.report = before.report
	return nil
}

// reportSince takes the report of d to be that of one change.
func (d *draft) reportSince(before *draft) Report {
	o := d.report
	o.Archives = max(0, len(d.archives)-len(before.archives))
	sameEdit := func(a, b subdirEdit) bool { return sameContent(a.entry, b.entry) }
	if d.ownerSigned != before.ownerSigned || !maps.EqualFunc(d.edits, before.edits, sameEdit) {
		o.Packages = []string{d.name}
	}
	if d.row == nil && len(before.edits) == 0 {
		o.NewPackages = len(o.Packages)
	}
	return o
}

// checkReach keeps a change of one package from affecting the rest of the channel.
func (d *draft) checkReach(c change) error {
	for subdir := range d.edits {
		if d.Channel.Subdirs[subdir] == nil && !layout.IsPlatform(subdir) {
			return fault.Input.Errorf("the channel has no subdir %s, and it is no platform's; only the operator can add it", subdir)
		}
	}
	added, _ := c.(addition)
	for subdir, given := range added.Shards {
		for _, file := range given.Removed { // repodata.json has one such list for all packages
			if err := d.checkOwnFile(ledger.FileKey{Subdir: subdir, FileName: file}); err != nil {
				return err
			}
		}
	}
	return nil
}

// checkSpooled keeps a commit from owing a write that nobody could ever make.
func (d *draft) checkSpooled(ctx context.Context, checked map[ledger.FileKey]ingest.Archive) (err error) {
	for key, archive := range d.archives {
		found := archive == checked[key]
		if !found && archive.Path != "" {
			if found, err = d.Spool.Has(ctx, archive.Path); err != nil {
				return err
			}
		}
		if !found {
			return fault.Input.Errorf("%s/%s has been lost since the change was queued; send it again", key.Subdir, key.FileName)
		}
	}
	return nil
}

// checkNotAmong postpones one change, where the transaction's own check would stop all that share its commit.
func (d *draft) checkNotAmong(doomed map[string]bool) error {
	paths := slices.Collect(maps.Keys(d.sidecars))
	for key := range d.archives {
		paths = append(paths, layout.Archive(key.Subdir, key.FileName))
	}
	for subdir, edit := range d.edits {
		paths = append(paths, layout.Shard(subdir, edit.entry.File.SHA256), layout.Source(subdir, edit.entry.Source.SHA256))
	}
	if i := slices.IndexFunc(paths, func(path string) bool { return doomed[path] }); i >= 0 {
		return txn.BeingDeletedError(paths[i])
	}
	return nil
}

// Queued is some of the queue's changes, drafted and not yet signed.
type Queued struct {
	// These have an entry for each change. One that failed has left no trace.
	Errs    []error
	Reports []Report
	Edits   [][]ledger.Edit

	tx     *txn.Tx
	drafts []*draft
}

// DraftQueued applies changes that each hold an Edit.
func DraftQueued(ctx context.Context, tx *txn.Tx, waiting []ledger.Change) (Queued, error) {
	doomed, err := tx.Ledger.BeingDeleted(ctx, tx.Now)
	if err != nil {
		return Queued{}, err
	}
	changes, reports := make([]change, len(waiting)), make([]Report, len(waiting))
	for i, c := range waiting {
		changes[i] = &queuedChange{c, &reports[i], doomed}
	}
	var c command
	drafted, err := c.draftAll(ctx, tx, changes)
	if err != nil {
		return Queued{}, err
	}
	for _, d := range drafted.all {
		for key, came := range d.moves {
			if came {
				c.strays = append(c.strays, installable.File{Subdir: key.Subdir, FileName: key.FileName, Name: d.name})
			}
		}
	}
	if len(c.strays) > 0 { // the packages were drafted side by side, and did not see them
		drafted, err = c.draftAll(ctx, tx, changes)
	}
	return Queued{drafted.errs, reports, drafted.edits, tx, drafted.all}, err
}

// Sign signs the packages that have changed, but for some. It owes the store the uploads
// where they lie, so that none is copied during a transaction, and returns their spool entries.
func (q Queued) Sign(ctx context.Context, except map[string]bool) (adopted map[string]bool, err error) {
	adopted = map[string]bool{}
	drafts := slices.DeleteFunc(q.drafts, func(d *draft) bool { return except[d.name] })
	for _, d := range drafts {
		for _, archive := range d.archives {
			adopted[archive.Path] = true
			writeSpooled(q.tx, layout.Archive(archive.Subdir, archive.FileName), archive.Path, archive.SHA256[:])
		}
		clear(d.archives)
	}
	_, err = signDrafts(ctx, q.tx, drafts)
	return adopted, err
}

// Effect is what adding a package's records would do today.
type Effect struct {
	// Any is also set if they would be refused.
	Any bool
	// Archives are those that the tree needs.
	Archives []ingest.Archive
	Removed  int
}

// Effects rehearses an Edit of subdir for each of the packages, which have different names.
func Effects(ctx context.Context, p *txn.Publisher, subdir string, packages []ingest.Package, options AddOptions) (map[string]Effect, error) {
	changes := make([]change, len(packages))
	for i, pkg := range packages {
		changes[i] = addition{Package: pkg, replace: options.Replace, sync: map[string]bool{subdir: options.Sync}}
	}
	tx, err := p.Read(ctx)
	if err != nil {
		return nil, err
	}
	drafted, err := new(command).draftAll(ctx, tx, changes)
	if err != nil {
		return nil, err
	}
	effects := map[string]Effect{}
	for _, d := range drafted.all {
		effects[d.name] = Effect{len(d.edits)+len(d.archives) > 0, slices.Collect(maps.Values(d.archives)), d.report.Removed}
	}
	for i, err := range drafted.errs {
		if err != nil && !IsRefusal(err) {
			return nil, err
		} else if err != nil {
			effects[packages[i].Name] = Effect{Any: true, Archives: packages[i].Archives}
		}
	}
	return effects, nil
}
