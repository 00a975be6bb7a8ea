package trust_test

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"slices"
	"strings"
	"testing"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/tuf/bundle"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

func looseRoots(roots map[int64][]byte) trust.Source {
	return func(_ context.Context, file trust.File, accept func([]byte) error) error {
		if roots[file.Version] == nil {
			return fs.ErrNotExist
		}
		return accept(roots[file.Version])
	}
}

func versions(chain []*trust.Root) (all []int64) {
	for _, root := range chain {
		all = append(all, root.Version)
	}
	return all
}

func TestWhereEachWayOfReadingEndsTheChain(t *testing.T) {
	k, stranger := oneKey{newKey()}, oneKey{newKey()}
	root := func(version int64) []byte { return k.root(version, k.Signer) }
	missing := func(err error) bool { return errors.Is(err, fs.ErrNotExist) }
	lenient := func(_ trust.File, _ error, replaced bool) error {
		if replaced {
			return nil
		}
		return trust.ErrEndOfChain
	}
	whole, gap := looseRoots(map[int64][]byte{2: root(2), 3: root(3), 4: root(4)}), looseRoots(map[int64][]byte{3: root(3)})
	forged := looseRoots(map[int64][]byte{2: stranger.root(2, stranger.Signer), 3: root(3)})
	upTo3, only2 := &bundle.Bundle{Roots: [][]byte{root(3)}}, &bundle.Bundle{Roots: [][]byte{root(2)}}
	for name, c := range map[string]struct {
		source trust.Source
		want   []int64 // nil is a failure
	}{
		"loose files, at the first that is missing": {trust.LooseOnly(gap, missing), []int64{1}},
		"loose files, never at a forged one":        {trust.LooseOnly(forged, missing), nil},
		"a bundle, at its last root":                {trust.BundleFirst(upTo3, whole), []int64{1, 2, 3}},
		"a bundle, never before its last root":      {trust.BundleFirst(upTo3, gap), nil},
		"a spare copy fills a gap":                  {trust.LooseFirst(gap, only2, lenient), []int64{1, 2, 3}},
		"a spare copy replaces a forgery":           {trust.LooseFirst(forged, only2, lenient), []int64{1, 2, 3}},
		"no spare copy":                             {trust.LooseFirst(gap, nil, lenient), []int64{1}},
	} {
		chain, err := trust.Roots(t.Context(), c.source, trust.Config{Name: repoName, Root: root(1)})
		if got := versions(chain); !slices.Equal(got, c.want) || (err == nil) != (c.want != nil) {
			t.Errorf("%s: got %v, %v", name, got, err)
		}
	}
}

func TestAncestryHasOnlyRootsThatLeadToTheGivenOne(t *testing.T) {
	k, stranger := oneKey{newKey()}, oneKey{newKey()}
	newest := must(role.Decode[role.Root](k.root(3, k.Signer)))
	for name, c := range map[string]struct {
		second []byte
		want   []int64
	}{
		"whole":                   {k.root(2, k.Signer), []int64{1, 2, 3}},
		"missing":                 {nil, []int64{3}},
		"keys that did not sign":  {stranger.root(2, stranger.Signer, k.Signer), []int64{3}},
		"not signed by itself":    {k.root(2, stranger.Signer), []int64{3}},
		"another version's place": {k.root(1, k.Signer), []int64{3}},
	} {
		source := trust.LooseOnly(looseRoots(map[int64][]byte{1: k.root(1, k.Signer), 2: c.second}), func(err error) bool { return err != nil })
		if chain, err := trust.Ancestry(t.Context(), source, newest); err != nil || !slices.Equal(versions(chain), c.want) {
			t.Errorf("%s: got %v, %v", name, versions(chain), err)
		}
	}
}

func TestASourceCannotOverruleARefusal(t *testing.T) {
	k := oneKey{newKey()}
	honest := trust.AtHand(k.chain(0))
	config := trust.Config{Name: repoName, Root: k.root(2, k.Signer), Now: now}
	for _, name := range []string{metadata.TIMESTAMP, metadata.SNAPSHOT, metadata.TARGETS} {
		for _, offer := range []func(accept func([]byte) error){func(func([]byte) error) {}, func(accept func([]byte) error) { _ = accept([]byte("{}")) }} {
			lying := func(ctx context.Context, file trust.File, accept func([]byte) error) error {
				if file.Role != name {
					return honest(ctx, file, accept)
				}
				offer(accept)
				return nil
			}
			if _, err := trust.Refresh(t.Context(), lying, config); err == nil {
				t.Errorf("no %s was accepted, and the repo verified", name)
			}
		}
	}
	if _, err := trust.Refresh(t.Context(), honest, config); err != nil {
		t.Errorf("the honest source gave %v", err)
	}
}

func padded(raw []byte) []byte { return append(bytes.Repeat([]byte(" "), trust.MaxRootSize), raw...) }

func TestABundlesRootsAreShortAndDistinct(t *testing.T) {
	k := oneKey{newKey()}
	root := k.root(1, k.Signer)
	for want, roots := range map[string][][]byte{"longer than": {padded(root)}, "rising order": {root, root}} {
		if _, _, err := trust.BundledRoots(&bundle.Bundle{Roots: roots}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

func TestAShippedRootIsShortAndHasAChannelID(t *testing.T) {
	k, id := oneKey{newKey()}, strings.Repeat("ab", 16)
	rootOf := func(id string) []byte {
		root := must(role.Decode[role.Root](k.root(1, k.Signer))).Signed
		root.UnrecognizedFields[role.RepoField] = id + "/top"
		return must(role.Sign(root, k.Signer))
	}
	if _, got, err := trust.ParseShipped(rootOf(id)); got != id || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
	// The ID becomes part of a folder's name in the cache.
	for i, raw := range [][]byte{padded(rootOf(id)), rootOf("ab"), rootOf(strings.ToUpper(id)), rootOf(id + `\..`)} {
		if _, _, err := trust.ParseShipped(raw); !errors.Is(err, fault.Input) {
			t.Errorf("case %d gave %v", i, err)
		}
	}
}

func TestAncestryHasAnEnd(t *testing.T) {
	t.Parallel()
	k := oneKey{newKey()}
	source := func(_ context.Context, file trust.File, accept func([]byte) error) error {
		return accept(k.root(file.Version, k.Signer))
	}
	chain, err := trust.Ancestry(t.Context(), source, must(role.Decode[role.Root](k.root(trust.MaxNewRoots+2, k.Signer))))
	if len(chain) != trust.MaxNewRoots+1 || err != nil {
		t.Errorf("got %d roots and %v", len(chain), err)
	}
}
