package ledger

import (
	"context"
	"database/sql"
	"encoding/json/v2"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/tufshard/tufshard/internal/base/layout"
)

// Channel returns the current state and revision.
func (l *Ledger) Channel(ctx context.Context) (*Channel, error) {
	var revision int64
	var state []byte
	err := l.db.QueryRowContext(ctx, `SELECT revision, state FROM channel`).Scan(&revision, &state)
	if errors.Is(err, sql.ErrNoRows) {
		return nil, ErrEmpty
	}
	if err != nil && l.wasMoved(ctx) {
		return nil, errMoved
	}
	channel := new(Channel)
	if err == nil {
		err = json.Unmarshal(state, channel)
	}
	if err != nil {
		return nil, fmt.Errorf("reading the ledger: %w", err)
	}
	channel.Revision = revision
	return channel, nil
}

// collectIn runs a query that ends in IN, for any number of keys.
func collectIn[K ~string, T any](ctx context.Context, l *Ledger, text string, keys []K, scan func(*sql.Rows) (T, error)) ([]T, error) {
	var all []T
	for chunk := range slices.Chunk(keys, 32) {
		marks, args := make([]string, len(chunk)), make([]any, len(chunk))
		for i, key := range chunk {
			marks[i], args[i] = "$"+strconv.Itoa(i+1), string(key)
		}
		some, err := collect(ctx, l.db, query{text + " (" + strings.Join(marks, ",") + ")", args}, scan)
		if err != nil {
			return nil, err
		}
		all = append(all, some...)
	}
	return all, nil
}

const selectRepos = `SELECT path, due, state FROM repos `

func scanRepo(rows *sql.Rows) (*Repo, error) {
	var path string
	var due int64
	var state sql.RawBytes
	if err := rows.Scan(&path, &due, &state); err != nil {
		return nil, err
	}
	r := &Repo{Path: layout.Repo(path), Due: fromMilli(due)}
	if err := msgpack.Unmarshal(state, r); err != nil || len(r.Roots) == 0 {
		return nil, errors.Join(fmt.Errorf("the entry for %s is damaged", path), err)
	}
	return r, nil
}

// Repos returns those of the repos that exist.
func (l *Ledger) Repos(ctx context.Context, paths ...layout.Repo) (map[layout.Repo]*Repo, error) {
	repos, err := collectIn(ctx, l, selectRepos+`WHERE path IN`, paths, scanRepo)
	byPath := make(map[layout.Repo]*Repo, len(repos))
	for _, r := range repos {
		byPath[r.Path] = r
	}
	return byPath, err
}

// PackageRepos is Repos for packages by name.
func (l *Ledger) PackageRepos(ctx context.Context, names ...string) (map[layout.Repo]*Repo, error) {
	paths := make([]layout.Repo, len(names))
	for i, name := range names {
		paths[i] = layout.Package(name)
	}
	return l.Repos(ctx, paths...)
}

// RepoPage is how many repos are read, or signed in one commit, at a time.
const RepoPage = 2000

// EachRepo visits every repo. Commits made meanwhile may or may not show.
func (l *Ledger) EachRepo(ctx context.Context, visit func(*Repo) error) error {
	for after := layout.Repo(""); ; {
		page, err := collect(ctx, l.db, sqlf(selectRepos+`WHERE path > $1 ORDER BY path LIMIT $2`, string(after), RepoPage), scanRepo)
		if err != nil || len(page) == 0 {
			return err
		}
		for _, r := range page {
			if err := visit(r); err != nil {
				return err
			}
			after = r.Path
		}
	}
}

// LastExpiries returns the latest time until which any repo verifies as it is, and any bin.
func (l *Ledger) LastExpiries(ctx context.Context) (repo, bin time.Time, err error) {
	var repos, bins int64
	err = l.db.QueryRowContext(ctx, `SELECT (SELECT MAX(expires) FROM repos), (SELECT MAX(expires) FROM bins)`).Scan(&repos, &bins)
	return Stamp{Expires: repos}.Time(), Stamp{Expires: bins}.Time(), err
}

// Packages counts the packages, those with no records left included.
func (l *Ledger) Packages(ctx context.Context) (n int, err error) {
	err = l.db.QueryRowContext(ctx, `SELECT COUNT(*) FROM repos WHERE path NOT IN ($1, $2)`, string(layout.Top), string(layout.Catalog)).Scan(&n)
	return n, err
}

const selectBins = `SELECT name, version, expires, due, data FROM bins `

func scanBin(rows *sql.Rows) (b Bin, err error) {
	var due int64
	err = rows.Scan(&b.Name, &b.Version, &b.Expires, &due, &b.Data)
	b.Due = fromMilli(due)
	return b, err
}

// Bins returns those of the bins that exist.
func (l *Ledger) Bins(ctx context.Context, names []string) ([]Bin, error) {
	return collectIn(ctx, l, selectBins+`WHERE name IN`, names, scanBin)
}

// BinsDue lists the bins that are due by a time.
func (l *Ledger) BinsDue(ctx context.Context, by time.Time) ([]string, error) {
	return collect(ctx, l.db, sqlf(`SELECT name FROM bins WHERE due <= $1`, by.UnixMilli()), scanOne[string])
}

// Tasks returns up to limit tasks of a kind, oldest first.
func (l *Ledger) Tasks(ctx context.Context, kind TaskKind, limit int) ([]Task, error) {
	return collect(ctx, l.db, sqlf(`SELECT id, items FROM tasks WHERE kind = $1 ORDER BY id LIMIT $2`, string(kind), limit),
		func(rows *sql.Rows) (t Task, err error) {
			var items sql.RawBytes
			if err := rows.Scan(&t.ID, &items); err != nil {
				return t, err
			}
			err = msgpack.Unmarshal(items, &t.Items)
			return t, err
		})
}

// ChangedNames returns when each name of a subdir last changed in its index.
func (l *Ledger) ChangedNames(ctx context.Context, subdir string) (map[string]time.Time, error) {
	changed := map[string]time.Time{}
	_, err := collect(ctx, l.db, sqlf(`SELECT name, at FROM changed_names WHERE subdir = $1`, subdir), func(rows *sql.Rows) (none struct{}, err error) {
		var name string
		var at int64
		err = rows.Scan(&name, &at)
		changed[name] = fromMilli(at)
		return none, err
	})
	return changed, err
}

// OddFiles returns the package of every file whose name does not say.
func (l *Ledger) OddFiles(ctx context.Context) (map[FileKey]string, error) {
	odd := map[FileKey]string{}
	_, err := collect(ctx, l.db, sqlf(`SELECT subdir, file, name FROM odd_files`), func(rows *sql.Rows) (none struct{}, err error) {
		var key FileKey
		var name string
		err = rows.Scan(&key.Subdir, &key.FileName, &name)
		odd[key] = name
		return none, err
	})
	return odd, err
}

// RetiredBefore returns the next page, in the order of their paths, of the
// files that were superseded by a time.
func (l *Ledger) RetiredBefore(ctx context.Context, by time.Time, after string) ([]Retired, error) {
	return collect(ctx, l.db, sqlf(`SELECT path, repo, at FROM retired WHERE path > $1 AND at <= $2 ORDER BY path LIMIT 20000`, after, by.UnixMilli()),
		scanRetired)
}

// Retired returns those of the files that are on the list of superseded ones.
func (l *Ledger) Retired(ctx context.Context, paths []string) ([]Retired, error) {
	return collectIn(ctx, l, `SELECT path, repo, at FROM retired WHERE path IN`, paths, scanRetired)
}

func scanRetired(rows *sql.Rows) (Retired, error) {
	var path, repo string
	var at int64
	err := rows.Scan(&path, &repo, &at)
	return Retired{path, layout.Repo(repo), fromMilli(at)}, err
}

// BinSizes returns the length of each bin's file.
func (l *Ledger) BinSizes(ctx context.Context, names []string) (map[string]int, error) {
	sizes := map[string]int{}
	_, err := collectIn(ctx, l, `SELECT name, LENGTH(data) FROM bins WHERE name IN`, names, func(rows *sql.Rows) (name string, err error) {
		var size int
		err = rows.Scan(&name, &size)
		sizes[name] = size
		return name, err
	})
	return sizes, err
}
