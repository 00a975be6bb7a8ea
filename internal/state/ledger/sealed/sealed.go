// Package sealed keeps a database's file in a bucket, encrypted and authenticated. Begin at [File].
//
// The object "ledger" names a base, which is a whole earlier copy, and holds the pages
// that differ from it. So one conditional write of a small object is a commit.
package sealed

import (
	"bytes"
	"context"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/vmihailenco/msgpack/v5"
	"golang.org/x/crypto/chacha20poly1305"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/state/store"
	"github.com/tufshard/tufshard/keys"
)

const (
	// Head is the object whose tag is the file's version.
	Head       = "ledger"
	basePrefix = "ledger-base-"
	magic      = "tufshard-ledger 1 "
	// PageSize is the unit in which changes are sent.
	PageSize = 4096
	maxSize  = 1 << 30
)

// ErrUnreadable means that no secret at hand opens what the bucket has.
var ErrUnreadable = errors.New("the ledger in the bucket cannot be used")

// ErrMoved means that the file has been given up, by [Retire].
var ErrMoved = errors.New("this ledger has been moved; set ledger in tufshard.toml to its new place")

const tombstone = "tufshard-ledger moved\n"

// Retire leaves a mark in the file's place that needs no secret, since the secret may be rotated later.
func Retire(ctx context.Context, bucket store.Bucket) error {
	return bucket.Write(ctx, [][]store.File{{{Path: Head, Data: []byte(tombstone), Replace: true}}}, nil)
}

// File is one process's view of the file. It is not safe for concurrent use.
type File struct {
	Bucket store.Bucket
	// Channel is the ID to which the objects are bound.
	Channel string
	// Secrets may open them. The first also seals a file that is new.
	Secrets []*keys.Secret

	// Data is the file as it was last loaded or saved, and tag the head's then.
	Data   []byte
	tag    string
	secret *keys.Secret
	saves  []string
	// base is what the object baseName holds, in baseSize bytes.
	base               []byte
	baseName           string
	baseSize, headSize int
}

type head struct {
	Base  string         `msgpack:"base"`
	Size  int            `msgpack:"size"`
	Pages map[int][]byte `msgpack:"pages"`
	// Saves are random names of the last ones, by which a job knows its own if the answer was lost.
	Saves []string `msgpack:"saves"`
}

// Secret is the one that seals the file.
func (f *File) Secret() *keys.Secret {
	if f.secret == nil {
		return f.Secrets[0]
	}
	return f.secret
}

func (f *File) cipher(secret *keys.Secret) cipher.AEAD {
	key, _ := hkdf.Key(sha256.New, []byte(secret.Hex()), nil, "tufshard/1/ledger/"+f.Channel, chacha20poly1305.KeySize)
	aead, _ := chacha20poly1305.NewX(key) // both fail only for other sizes
	return aead
}

// seal binds an object to its kind, so that a base cannot pass for a head.
func (f *File) seal(secret *keys.Secret, kind string, data []byte) []byte {
	nonce := make([]byte, chacha20poly1305.NonceSizeX)
	_, _ = rand.Read(nonce) // never fails
	return f.cipher(secret).Seal(append([]byte(magic+secret.ID()+"\n"), nonce...), nonce, zst.Compress(data), []byte(kind))
}

func (f *File) open(kind string, object []byte) (data []byte, secret *keys.Secret, err error) {
	line, rest, _ := bytes.Cut(object, []byte("\n"))
	id, isOurs := strings.CutPrefix(string(line), magic)
	i := slices.IndexFunc(f.Secrets, func(s *keys.Secret) bool { return s.ID() == id })
	switch {
	case string(object) == tombstone:
		return nil, nil, ErrMoved
	case !isOurs || len(rest) < chacha20poly1305.NonceSizeX:
		return nil, nil, fault.Verification.Errorf("%w: it is damaged, or of a newer tufshard", ErrUnreadable)
	case i < 0:
		return nil, nil, fault.Verification.Errorf("%w: it is sealed with the ledger secret %.16q, which is not on this host", ErrUnreadable, id)
	}
	if data, err = f.cipher(f.Secrets[i]).Open(nil, rest[:chacha20poly1305.NonceSizeX], rest[chacha20poly1305.NonceSizeX:], []byte(kind)); err != nil {
		return nil, nil, fault.Verification.Errorf("%w: it has been altered, or is another channel's", ErrUnreadable)
	}
	data, err = zst.Decompress(data, 2*maxSize)
	return data, f.Secrets[i], err
}

// Load brings Data up to date. It stays empty while the bucket has no file.
func (f *File) Load(ctx context.Context) (changed bool, err error) {
	for {
		tag, err := f.Bucket.Tag(ctx, Head)
		if err != nil || tag == f.tag {
			return false, err
		}
		if err = f.load(ctx); !errors.Is(err, fs.ErrNotExist) {
			return err == nil, err
		}
		// Another job may have replaced the base just now.
		if now, tagErr := f.Bucket.Tag(ctx, Head); tagErr != nil || now == tag {
			return false, errors.Join(fault.Verification.Errorf("%w: a part of it is missing", ErrUnreadable), tagErr)
		}
	}
}

func (f *File) openHead(object []byte) (h head, _ *keys.Secret, _ error) {
	data, secret, err := f.open(Head, object)
	if err == nil {
		err = msgpack.Unmarshal(data, &h)
	}
	return h, secret, err
}

func (f *File) load(ctx context.Context) error {
	object, tag, err := f.Bucket.Get(ctx, Head, maxSize)
	if err != nil {
		return err
	}
	h, secret, err := f.openHead(object)
	if err == nil && h.Base != f.baseName {
		err = f.loadBase(ctx, h.Base)
	}
	if err != nil {
		return err
	}
	f.Data, f.tag, f.secret, f.headSize, f.saves = make([]byte, h.Size), tag, secret, len(object), h.Saves
	copy(f.Data, f.base)
	for at, page := range h.Pages {
		copy(f.Data[at:], page)
	}
	return nil
}

func nameOf(base []byte) string { return fmt.Sprintf("%s%x", basePrefix, sha256.Sum256(base)) }

func (f *File) loadBase(ctx context.Context, name string) error {
	var object, base []byte
	var err error
	if name != "" {
		if object, _, err = f.Bucket.Get(ctx, name, maxSize); err == nil && nameOf(object) != name {
			err = fault.Verification.Errorf("%w: %s has been altered", ErrUnreadable, name)
		} else if err == nil {
			base, _, err = f.open(basePrefix, object)
		}
	}
	if err == nil {
		f.base, f.baseName, f.baseSize = base, name, len(object)
	}
	return err
}

// Abandon lets the next Save replace a file that is unreadable, or has moved.
func (f *File) Abandon(ctx context.Context) (err error) {
	f.tag, err = f.Bucket.Tag(ctx, Head)
	return err
}

// Save stores data, or fails with [store.ErrRaced] if another has saved since the last Load.
func (f *File) Save(ctx context.Context, data []byte) error {
	if len(data) > maxSize {
		return fmt.Errorf("a ledger in a bucket holds at most %d MiB; move it to PostgreSQL", maxSize>>20)
	}
	h := head{Base: f.baseName, Size: len(data), Pages: map[int][]byte{}}
	for at := 0; at < len(data); at += PageSize {
		if page := data[at:min(at+PageSize, len(data))]; !bytes.HasPrefix(f.base[min(at, len(f.base)):], page) {
			h.Pages[at] = page
		}
	}
	return f.swap(ctx, f.Secret(), h, data)
}

func (f *File) swap(ctx context.Context, secret *keys.Secret, h head, data []byte) error {
	const remembered = 64
	name := rand.Text()
	h.Saves = append(slices.Clone(f.saves[max(0, len(f.saves)-remembered):]), name)
	encoded, err := msgpack.Marshal(h)
	if err != nil {
		return err
	}
	object := f.seal(secret, Head, encoded)
	tag, err := f.Bucket.Swap(ctx, Head, f.tag, object)
	if errors.Is(err, store.ErrRaced) { // perhaps by its own first try, whose answer was lost
		stored, _, readErr := f.Bucket.Get(ctx, Head, maxSize)
		if readErr != nil {
			return readErr
		}
		if now, _, _ := f.openHead(stored); slices.Contains(now.Saves, name) {
			tag, err = "unknown", nil // so that it is loaded again
		}
	}
	if err == nil {
		f.Data, f.tag, f.secret, f.headSize, f.saves = data, tag, secret, len(object), h.Saves
	}
	return err
}

// WantsRebase reports whether the head has grown so much that a new base would save traffic.
func (f *File) WantsRebase() bool { return f.headSize > max(128<<10, f.baseSize/16) }

// Rebase is Save with a new base, under a secret that may be another.
func (f *File) Rebase(ctx context.Context, secret *keys.Secret, data []byte) error {
	// Whoever wrote a base before the swap below can no longer make it current.
	var former []string
	err := f.Bucket.List(ctx, "", func(e store.Entry) error {
		if strings.HasPrefix(e.Path, basePrefix) {
			former = append(former, e.Path)
		}
		return nil
	})
	object := f.seal(secret, basePrefix, data)
	name := nameOf(object)
	if err == nil {
		err = f.Bucket.Write(ctx, [][]store.File{{{Path: name, Data: object}}}, nil)
	}
	if err == nil {
		err = f.swap(ctx, secret, head{Base: name, Size: len(data)}, data)
	}
	if err != nil {
		return err
	}
	f.base, f.baseName, f.baseSize = data, name, len(object)
	return f.Bucket.Delete(ctx, former)
}
