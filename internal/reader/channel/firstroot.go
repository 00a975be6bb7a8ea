package channel

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"iter"
	"strings"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/delivery"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// This file is for a user who has no root yet. Nothing in it is verified, except by a fingerprint.

// ParseFingerprint returns the form that trust.Fingerprint gives.
func ParseFingerprint(given string) (string, error) {
	fingerprint := strings.ToLower(strings.TrimSpace(given))
	if sum, err := hex.DecodeString(strings.TrimPrefix(fingerprint, "sha256:")); err != nil || len(sum) != sha256.Size || !strings.HasPrefix(fingerprint, "sha256:") {
		return "", fault.Input.Errorf("%.90q is no fingerprint: that is sha256: and 64 hex digits", given)
	}
	return fingerprint, nil
}

// RootByFingerprint returns the root that has a fingerprint, however old it is.
func RootByFingerprint(ctx context.Context, sites transport.Mirrors, fingerprint string) (root []byte, _ error) {
	err := sites.Try(ctx, func(site *transport.Site, fresh bool) error {
		for candidate, err := range servedRoots(ctx, site, fresh) {
			if root = candidate; err != nil || trust.Fingerprint(root) == fingerprint {
				return err
			}
		}
		return fault.Verification.Errorf("no root of %s has the fingerprint %s; check both with the channel's operator", site, fingerprint)
	})
	if err != nil {
		return nil, err
	}
	return root, nil
}

// NewestRoot returns what a channel serves as its newest root. Anyone on the way could have made it.
func NewestRoot(ctx context.Context, sites transport.Mirrors) (root []byte, _ error) {
	err := sites.Try(ctx, func(site *transport.Site, fresh bool) error {
		var newest int64
		for candidate, err := range servedRoots(ctx, site, fresh) {
			if err != nil {
				return err
			}
			decoded, _, err := trust.ParseShipped(candidate)
			if err != nil {
				return err
			}
			if decoded.Version > newest {
				root, newest = candidate, decoded.Version
			}
		}
		return nil
	})
	return root, err
}

// servedRoots yields the bundle's roots, and then the loose ones that it lacks. It yields a root or an error at least.
func servedRoots(ctx context.Context, site *transport.Site, fresh bool) iter.Seq2[[]byte, error] {
	return func(yield func([]byte, error) bool) {
		var bundled map[int64][]byte
		var last int64
		response, err := site.Get(ctx, transport.Request{Path: layout.Top.Bundle(), Limit: trust.MaxRoleSize, Fresh: fresh})
		if roles, decodeErr := delivery.DecodeBundle(layout.Top, response.Body); err == nil && decodeErr == nil {
			bundled, last, _ = trust.BundledRoots(roles)
		}
		for _, root := range bundled {
			if !yield(root, nil) {
				return
			}
		}
		for version := int64(1); version <= trust.MaxNewRoots && (last == 0 || version < last); version++ {
			if bundled[version] != nil {
				continue
			}
			response, err := site.Get(ctx, transport.Request{Path: layout.Top.Role(metadata.ROOT, version), Limit: trust.MaxRootSize, Fresh: fresh})
			switch missing := transport.Missing(err); {
			case missing && last > 0: // a mirror may lack the earliest
			case missing && version > 1, !yield(response.Body, err), err != nil:
				return
			}
		}
	}
}
