package frontpage

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"

	"github.com/tufshard/tufshard/internal/base/htmlpage"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// maxSize is above that of any page of ours, whose settings have at most 1 MiB.
const maxSize = 32 << 20

var (
	source = Source + `{{define "title"}}{{.Name}}, a conda channel{{end}}{{define "body"}}{{template "about" .}}{{template "usage" .}}{{end}}`
	page   = htmlpage.New[Intro](source)
)

// Update writes index.html if what it says has changed. Otherwise it does not touch the store.
func Update(ctx context.Context, tx *txn.Tx) error { return update(ctx, tx, false) }

// Restore is Update that also looks whether the file is still there.
func Restore(ctx context.Context, tx *txn.Tx) error { return update(ctx, tx, true) }

func update(ctx context.Context, tx *txn.Tx, look bool) error {
	rows, err := tx.Ledger.Repos(ctx, layout.Top)
	if err != nil || rows[layout.Top] == nil {
		return err
	}
	intro := Intro{
		URL: tx.Config.URL, Label: tx.Config.Service.RootName(), Description: tx.Config.Description,
		Subdirs: slices.Sorted(maps.Keys(tx.Channel.Subdirs)), RootVersion: rows[layout.Top].Root().Version,
	}
	// The root's version stands for its fingerprint, and the policy for the style.
	stamp := fmt.Sprintf("%.8x", sha256.Sum256(fmt.Appendf(nil, "%#v%s%s", intro, source, htmlpage.Policy())))
	if stamp == tx.Channel.FrontPage && !look {
		return nil
	}
	top, err := tx.Unpack(rows[layout.Top])
	if err == nil {
		err = tx.CheckTree(ctx) // an outdated ledger would bring back a former fingerprint
	}
	if err != nil {
		return err
	}
	intro.Fingerprint = trust.Fingerprint(top.Root().Data)
	if err := write(ctx, tx, intro); errors.Is(err, store.ErrConflict) || errors.Is(err, store.ErrRefused) || errors.Is(err, fs.ErrPermission) {
		tx.Warnf("%s is not as tufshard wrote it, or may not be replaced, and is left alone; if it is not yours, delete it and run 'tufshard reindex'", layout.FrontPage)
	} else if err != nil {
		return fmt.Errorf("updating the front page: %w", err)
	}
	tx.Channel.FrontPage = stamp
	return nil
}

// write fails with store.ErrConflict if the file is somebody else's. It goes past the ledger's
// pending writes, where that conflict would hold up every release.
func write(ctx context.Context, tx *txn.Tx, intro Intro) error {
	var html bytes.Buffer
	if err := page.Write(&html, intro); err != nil {
		return err
	}
	wanted := slices.Concat(html.Bytes(), mark(html.Bytes()))
	stored, err := tx.Tree.ReadStored(ctx, layout.FrontPage, maxSize)
	if err != nil || bytes.Equal(stored, wanted) {
		return err
	}
	stillNewest := func(ctx context.Context) error {
		current, err := tx.Ledger.Channel(ctx)
		if err == nil && current.Revision != tx.Channel.Revision {
			return ledger.ErrStale
		}
		return err
	}
	return tx.Store.Write(ctx, [][]store.File{{{Path: layout.FrontPage, Data: wanted, Replace: isOurs(stored)}}}, stillNewest)
}

// mark is a page's last line. It must stay as it is, or earlier pages would pass for an operator's.
func mark(html []byte) []byte {
	return fmt.Appendf(nil, "<!-- tufshard keeps this page up to date until someone edits it. %x -->\n", sha256.Sum256(html))
}

func isOurs(file []byte) bool {
	end := len(file) - len(mark(nil))
	return end > 0 && bytes.Equal(file[end:], mark(file[:end]))
}
