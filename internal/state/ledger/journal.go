package ledger

import (
	"cmp"
	"context"
	"database/sql"
	"slices"
	"time"

	"github.com/vmihailenco/msgpack/v5"

	codec "github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/zst"
)

// Entry is a line of the journal.
type Entry struct {
	ID     int64     `json:"id"`
	Time   time.Time `json:"time"`
	Actor  string    `json:"actor"`
	Action string    `json:"action"`
	Detail string    `json:"detail"`
	// PartOf is the first entry of a command or a stage that has several. In a commit it may be Previous.
	PartOf int64 `json:"part_of,omitzero"`
	// Edits are what it did to records. Journal leaves them out.
	Edits []Edit `json:"edits,omitzero"`
}

// Previous makes an entry part of the same change as the one before it in its commit.
const Previous = -1

// Change is the ID that stands for all the entries of one command or stage.
func (e Entry) Change() int64 { return cmp.Or(e.PartOf, e.ID) }

// Edit is what an entry did to one package in one subdir. One with no Name
// replaced the subdir's patch instructions.
type Edit struct {
	ID     int64      `json:"-"`
	Entry  int64      `json:"-"`
	Name   string     `json:"package"`
	Subdir string     `json:"subdir"`
	Files  []FileEdit `json:"files"`
	Undone bool       `json:"undone"`
	// Digest identifies the state in which it left its files.
	Digest []byte `json:"-"`
	// Former holds the records that it replaced or removed, until ForgetFormer.
	Former []byte `json:"-"`
}

// FileEdit is what happened to one file. The tags and the values of What are the stored format.
type FileEdit struct {
	File string `json:"file" msgpack:"f"`
	What string `json:"change" msgpack:"w"`
	// WasHidden says that the file was deprecated before.
	WasHidden bool `json:"-" msgpack:"h,omitempty"`
	// FormerSum is the SHA-256 that its record gave, if that was replaced or removed.
	FormerSum []byte `json:"-" msgpack:"s,omitempty"`
}

// What can happen to a file.
const (
	Added        = "added"
	Replaced     = "replaced"
	Removed      = "removed"
	Deprecated   = "deprecated"
	Undeprecated = "undeprecated"
	Patched      = "patched"
)

// Drops reports whether the file lost a record.
func (f FileEdit) Drops() bool { return f.What == Replaced || f.What == Removed }

func (c *Commit) saveJournal(ctx context.Context, tx *sql.Tx) error {
	err := execEach(ctx, tx, `UPDATE edits SET undone = 1 WHERE id = $1`, c.Undone, func(id int64) ([]any, error) { return []any{id}, nil })
	if err != nil {
		return err
	}
	return journal(ctx, tx, c.Journal...)
}

func journal(ctx context.Context, tx *sql.Tx, entries ...Entry) error {
	type row struct {
		of *Entry
		Edit
	}
	var rows []row
	for i := range entries {
		e := &entries[i]
		if e.PartOf == Previous {
			e.PartOf = entries[i-1].Change()
		}
		err := tx.QueryRowContext(ctx, `INSERT INTO journal (at, actor, action, detail, part_of) VALUES ($1, $2, $3, $4, $5) RETURNING id`,
			e.Time.UnixMilli(), e.Actor, e.Action, e.Detail, e.PartOf).Scan(&e.ID)
		if err != nil {
			return err
		}
		for _, edit := range e.Edits {
			rows = append(rows, row{e, edit})
		}
	}
	return execEach(ctx, tx, `INSERT INTO edits (entry, at, name, subdir, drops, digest, files, former) VALUES ($1, $2, $3, $4, $5, $6, $7, $8)`,
		rows, func(r row) ([]any, error) {
			drops := 0
			if slices.ContainsFunc(r.Files, FileEdit.Drops) {
				drops = 1
			}
			var former any // NULL, which drivers do not agree on for a nil slice
			if r.Former != nil {
				former = r.Former
			}
			return []any{r.of.ID, r.of.Time.UnixMilli(), r.Name, r.Subdir, drops, append([]byte{}, r.Digest...), encodeFiles(r.Files), former}, nil
		})
}

// encodeFiles writes msgpack by hand, since an import has a million files.
func encodeFiles(files []FileEdit) []byte {
	out := codec.AppendArray(make([]byte, 0, 64*len(files)), len(files))
	for _, f := range files {
		if f.WasHidden || f.FormerSum != nil {
			whole, _ := msgpack.Marshal(f) // its members cannot fail
			out = append(out, whole...)
			continue
		}
		out = codec.AppendString(codec.AppendString(codec.AppendMap(out, 2), "f"), f.File)
		out = codec.AppendString(codec.AppendString(out, "w"), f.What)
	}
	return zst.Compress(out)
}

func (l *Ledger) entries(ctx context.Context, where string, args ...any) ([]Entry, error) {
	return collect(ctx, l.db, sqlf(`SELECT id, at, actor, action, detail, part_of FROM journal `+where, args...), func(rows *sql.Rows) (e Entry, err error) {
		var at int64
		err = rows.Scan(&e.ID, &at, &e.Actor, &e.Action, &e.Detail, &e.PartOf)
		e.Time = fromMilli(at)
		return e, err
	})
}

const selectEdits = `SELECT id, entry, name, subdir, undone, digest, files, `

func scanEdit(rows *sql.Rows) (e Edit, err error) {
	var files sql.RawBytes
	var undone int
	if err := rows.Scan(&e.ID, &e.Entry, &e.Name, &e.Subdir, &undone, &e.Digest, &files, &e.Former); err != nil {
		return e, err
	}
	e.Undone = undone != 0
	plain, err := zst.Decompress(files, 1<<30)
	if err == nil {
		err = msgpack.Unmarshal(plain, &e.Files)
	}
	return e, err
}

// Journal returns the last entries, newest first.
func (l *Ledger) Journal(ctx context.Context, limit int) ([]Entry, error) {
	return l.entries(ctx, `ORDER BY id DESC LIMIT $1`, limit)
}

// JournalOf returns the last entries that changed a package, newest first, each with its edits of that package.
func (l *Ledger) JournalOf(ctx context.Context, name string, limit int) ([]Entry, error) {
	entries, err := l.entries(ctx, `WHERE id IN (SELECT entry FROM edits WHERE name = $1) ORDER BY id DESC LIMIT $2`, name, limit)
	for i := 0; i < len(entries) && err == nil; i++ {
		entries[i].Edits, err = collect(ctx, l.db, sqlf(selectEdits+`NULL FROM edits WHERE entry = $1 AND name = $2 ORDER BY id`, entries[i].ID, name), scanEdit)
	}
	return entries, err
}

// EntriesOf returns every entry of the command or stage that an entry belongs to, oldest first.
func (l *Ledger) EntriesOf(ctx context.Context, id int64) ([]Entry, error) {
	found, err := l.entries(ctx, `WHERE id = $1`, id)
	if err != nil || len(found) == 0 {
		return nil, err
	}
	return l.entries(ctx, `WHERE id = $1 OR part_of = $1 AND part_of <> 0 ORDER BY id`, found[0].Change())
}

// LastEdited returns the newest entry, of any action but one, that has an edit which is not undone, or else 0.
func (l *Ledger) LastEdited(ctx context.Context, except string) (int64, error) {
	ids, err := collect(ctx, l.db, sqlf(`SELECT entry FROM edits JOIN journal ON journal.id = entry
		WHERE undone = 0 AND action <> $1 ORDER BY edits.id DESC LIMIT 1`, except), scanOne[int64])
	return cmp.Or(ids...), err
}

// EditsOf returns an entry's edits in their order, with their Former.
func (l *Ledger) EditsOf(ctx context.Context, entry int64) ([]Edit, error) {
	return collect(ctx, l.db, sqlf(selectEdits+`former FROM edits WHERE entry = $1 ORDER BY id`, entry), scanEdit)
}

// Drops returns, oldest first, the edits by which a package lost records.
func (l *Ledger) Drops(ctx context.Context, name string) ([]Edit, error) {
	return collect(ctx, l.db, sqlf(selectEdits+`NULL FROM edits WHERE name = $1 AND drops = 1 ORDER BY id`, name), scanEdit)
}

// ForgetFormer drops the records that were replaced or removed by a time. Call it before their archives go.
func (l *Ledger) ForgetFormer(ctx context.Context, by time.Time) error {
	_, err := l.exec(ctx, sqlf(`UPDATE edits SET former = NULL WHERE former IS NOT NULL AND at <= $1`, by.UnixMilli()))
	return err
}
