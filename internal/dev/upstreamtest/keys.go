package upstreamtest

import (
	"path/filepath"

	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/keyholder/owner"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/keys"
)

// Change holds a ceremony with the channel's own offline keys.
func (u *Upstream) Change(request rekey.Request) {
	u.t.Helper()
	request.Algorithm = keys.Ed25519
	_, err := rekey.Change(u.t.Context(), u.Publisher, request, &keyring.Offline{Dir: filepath.Join(u.Dir, "keys", "offline")})
	u.check(err)
}

// Own hands a package to an owner, and returns what releases a version as that owner.
func (u *Upstream) Own(name string) (sign func(subdir, version string) (path string)) {
	u.t.Helper()
	dir := u.t.TempDir()
	folder := func() owner.Folder {
		return owner.Folder{Dir: dir, Keys: &keyring.Offline{Dir: owner.KeyDir(dir)},
			Out: filepath.Join(u.t.TempDir(), "next.submission"), Now: u.Now(), Lifetime: owner.DefaultLifetime}
	}
	submission := func(result owner.Result, err error) []*owner.Submission {
		u.check(err)
		read, err := owner.ReadSubmission(result.Submission)
		u.check(err)
		u.t.Cleanup(func() { u.check(read.Close()) })
		return []*owner.Submission{read}
	}
	handover, err := rekey.Handover(u.t.Context(), u.Publisher, name)
	u.check(err)
	u.Change(rekey.Request{Claims: submission(folder().Init(u.t.Context(), name, handover, owner.NewKeys{}, false))})
	return func(subdir, version string) string {
		input, path := u.Archives(subdir, name, version)
		signed := submission(folder().Sign(u.t.Context(), owner.Edit{Add: publishtest.Read(u.t, input)}))
		_, err := release.Submit(u.t.Context(), u.Publisher, signed, release.AddOptions{})
		u.check(err)
		return path
	}
}
