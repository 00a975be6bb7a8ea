package delivery

import (
	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// Limits on a sub-repo's bundle, of which hundreds are read at once.
const (
	maxSubRepoBundle  = 256 << 10
	maxSubRepoDecoded = 2 << 20
	smallBundle       = 64 << 10
)

// largeBundles bounds the sub-repo bundles above smallBundle that are decoded but not yet verified.
var largeBundles = make(chan struct{}, 8)

func bundleLimits(repo layout.Repo) (compressed, decoded int64) {
	if repo == layout.Top {
		return trust.MaxRoleSize, trust.MaxRoleSize
	}
	return maxSubRepoBundle, maxSubRepoDecoded
}

// DecodeBundle reads a repo's bundle in bounded memory.
func DecodeBundle(repo layout.Repo, file []byte) (*bundle.Bundle, error) {
	_, limit := bundleLimits(repo)
	return decodeWithin(file, limit)
}

// decodeNewBundle is DecodeBundle for a file from a site. Call done when it has been judged.
func decodeNewBundle(repo layout.Repo, file []byte) (roles *bundle.Bundle, done func(), err error) {
	done = func() {}
	if repo != layout.Top {
		if roles, err = decodeWithin(file, smallBundle); err == nil {
			return roles, done, nil
		}
		largeBundles <- struct{}{}
		done = func() { <-largeBundles }
	}
	roles, err = DecodeBundle(repo, file)
	return roles, done, err
}

func decodeWithin(file []byte, limit int64) (*bundle.Bundle, error) {
	var roles bundle.Bundle
	err := Decoding(func() (err error) {
		roles, err = bundle.Decode(file, limit)
		return err
	})
	if err != nil {
		return nil, fault.Verification.Errorf("bundle refused: %w", err)
	}
	return &roles, nil
}
