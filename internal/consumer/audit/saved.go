package audit

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/tufshard/tufshard/internal/base/atomicfile"
	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/consumer/audit/compare"
	"github.com/tufshard/tufshard/internal/consumer/audit/finding"
	"github.com/tufshard/tufshard/internal/state/auditfile"
	"github.com/tufshard/tufshard/internal/tuf/role"
)

// openSaved returns the audit to compare with, if any. It fails before the long part can be wasted.
func (a *auditor) openSaved() (before *auditfile.Audit, err error) {
	if a.Save != "" {
		if err := CheckWritable(a.Save); err != nil {
			return nil, err
		}
	}
	if a.Since != "" {
		if before, err = auditfile.Read(a.Since); err != nil {
			return nil, err
		}
		if before.ChannelID != a.channelID {
			defer before.Close()
			return nil, fault.Input.Errorf("%s is an audit of the channel %.40q, and the given root is of %q", a.Since, before.ChannelID, a.channelID)
		}
	}
	if a.Save != "" || a.Since != "" {
		a.seen = auditfile.New(a.channelID, time.Now())
	}
	return before, nil
}

// CheckWritable refuses a path that cannot take the result of an audit.
func CheckWritable(path string) error {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return fault.Input.Errorf("cannot write %s: it is not a regular file", path)
	}
	probe, err := atomicfile.Create(path, atomicfile.Options{})
	if err != nil {
		return fault.Input.Errorf("cannot write %s: %w", path, err)
	}
	probe.Discard()
	return nil
}

func savedRepo(v *verifiedRepo) *auditfile.Repo {
	repo := &auditfile.Repo{Path: v.path, Learnt: time.Now().UTC().Truncate(time.Second), Roles: map[string]auditfile.Role{}, Keys: map[string]auditfile.Keys{}, Roots: map[int64]string{}}
	files := [4][]byte{v.Root.Raw, v.Timestamp.Raw, v.Snapshot.Raw, v.Targets.Raw}
	for i, header := range v.headers() {
		authority := role.AuthorityOf(v.Root.Signed, roleNames[i])
		repo.Roles[roleNames[i]] = auditfile.Role{Version: header.Version, SHA256: digest.Hex(files[i])}
		repo.Keys[roleNames[i]] = auditfile.Keys{IDs: slices.Sorted(slices.Values(authority.KeyIDs)), Threshold: authority.Threshold}
	}
	for _, root := range v.roots {
		repo.Roots[root.Version] = signedSum(root)
	}
	repo.Roles[roleNames[0]] = auditfile.Role{Version: v.Root.Version, SHA256: repo.Roots[v.Root.Version]}
	return repo
}

// signedSum ignores a root's layout and signatures, since the given root may have been through an editor.
func signedSum(root *role.Role[role.Root]) string {
	unsigned, err := role.Sign[role.Root, role.Signer](root.Signed)
	if err != nil {
		return digest.Hex(root.Raw)
	}
	return digest.Hex(unsigned)
}

func (a *auditor) rememberSubrepo(v *verifiedRepo, an anchor, archives []archive) error {
	if a.seen == nil || v == nil {
		return nil
	}
	repo := savedRepo(v)
	repo.Anchor, repo.Owned, repo.Empty = hex.EncodeToString(an.sum[:]), an.owned, len(v.Targets.Signed.Targets) == 0
	repo.Archives = make(map[string]string, len(archives))
	for _, file := range archives {
		// A record that loses its hash has changed too.
		if repo.Archives[file.path] = ""; file.hashed {
			repo.Archives[file.path] = hex.EncodeToString(file.sum[:])
		}
	}
	return a.seen.Put(repo)
}

func (a *auditor) rememberTop() error {
	if a.top.verifiedRepo == nil {
		return nil
	}
	repo := savedRepo(a.top.verifiedRepo)
	if bins := a.top.succinct(); bins != nil {
		repo.Keys[auditfile.Bins] = auditfile.Keys{IDs: slices.Sorted(slices.Values(bins.KeyIDs)), Threshold: bins.Threshold}
	}
	for name, b := range a.top.bins {
		repo.Roles[name] = auditfile.Role{Version: b.Version, SHA256: hex.EncodeToString(b.sum[:])}
	}
	return a.seen.Put(repo)
}

// compareAndSave returns what has changed since before, which may be nil.
func (a *auditor) compareAndSave(before *auditfile.Audit) (changes []finding.Finding, err error) {
	if a.seen == nil {
		return nil, nil
	}
	err = cmp.Or(a.rememberTop(), a.rememberSubrepo(a.catalog.verifiedRepo, a.catalog.anchor, nil))
	if err == nil && before != nil {
		changes, err = compare.Audits(before, a.seen, compare.Options{Top: a.top, Only: a.Packages, Carry: a.Save != "", MayLag: a.mayLag})
	}
	if err == nil && a.Save != "" {
		if err = a.seen.WriteFile(a.Save); err != nil {
			err = fmt.Errorf("save the audit: %w", err)
		}
	}
	return changes, err
}
