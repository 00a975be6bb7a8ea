package store

import (
	"context"
	"crypto/md5"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"io"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"slices"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
)

const (
	// replaceBatch is how many files one answer of the guard covers.
	replaceBatch = 256
	maxAttempts  = 20
)

var errRaced = errors.New("other writers keep changing it; run the command again")

func (b *bucket) Write(ctx context.Context, phases [][]File, guard func(context.Context) error) error {
	if _, err := checkPhases(phases); err != nil {
		return err
	}
	for _, phase := range phases {
		var created, replaced []*upload
		for i := range phase {
			if u := (&upload{File: &phase[i]}); u.Replace {
				replaced = append(replaced, u)
			} else {
				created = append(created, u)
			}
		}
		err := parallel.Each(ctx, s3Workers, created, func(_ context.Context, _ int, u *upload) error {
			return u.failed(untilWon(ctx, func() error { return b.create(ctx, u) }))
		})
		if err != nil {
			return err
		}
		for batch := range slices.Chunk(replaced, replaceBatch) {
			if err := untilWon(ctx, func() error { return b.replace(ctx, batch, guard) }); err != nil {
				return err
			}
		}
	}
	return nil
}

// untilWon starts an attempt over while it loses to other writers.
func untilWon(ctx context.Context, attempt func() error) error {
	for n := 1; ; n++ {
		if err := attempt(); !errors.Is(err, errRaced) || n == maxAttempts {
			return err
		}
		select {
		case <-time.After(rand.N(time.Duration(n) * 20 * time.Millisecond)):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// upload is a file on its way into a bucket.
type upload struct {
	*File
	etag string // of the object to replace; empty when there must be none
	done bool
}

func (b *bucket) create(ctx context.Context, u *upload) error {
	u.etag = ""
	// Small files are nearly always new. An archive is worth asking about first.
	if u.Source == "" {
		if err := b.put(ctx, u); !errors.Is(err, errRaced) {
			return err
		}
	}
	stored, err := b.open(ctx, u.Path)
	if errors.Is(err, fs.ErrNotExist) {
		return b.put(ctx, u)
	} else if err != nil {
		return err
	}
	defer stored.Close()
	if found, err := u.compare(stored); err != nil || found == same {
		return err
	}
	if err := u.checkOverwrite(); err != nil {
		return err
	}
	u.etag = stored.ETag()
	return b.put(ctx, u)
}

// replace reads the ETags before it asks the guard. So whatever a newer writer
// puts after the guard's answer makes these puts fail.
func (b *bucket) replace(ctx context.Context, batch []*upload, guard func(context.Context) error) error {
	batch = slices.DeleteFunc(slices.Clone(batch), func(u *upload) bool { return u.done })
	err := parallel.Each(ctx, s3Workers, batch, func(_ context.Context, _ int, u *upload) error {
		info, err := b.client.StatObject(ctx, b.name, b.prefix+u.Path, minio.StatObjectOptions{})
		if u.etag = info.ETag; isNoSuchKey(err) {
			return nil
		}
		return u.failed(err)
	})
	if err == nil && guard != nil {
		err = guard(ctx)
	}
	if err != nil {
		return err
	}
	return parallel.Each(ctx, s3Workers, batch, func(_ context.Context, _ int, u *upload) error {
		err := b.put(ctx, u)
		u.done = err == nil
		return u.failed(err)
	})
}

// put is one conditional request, and fails with errRaced when the condition does.
func (b *bucket) put(ctx context.Context, u *upload) error {
	content, size, err := u.content()
	if err != nil {
		return err
	}
	defer content.Close()
	sum, err := checksum(content)
	if err != nil || u.Replace && u.etag == hex.EncodeToString(sum) {
		return err
	}
	options := minio.PutObjectOptions{
		ContentType: layout.ContentType(u.Path), CacheControl: layout.CacheControl(u.Path),
		DisableContentSha256: true, // Content-MD5 is signed instead, which every server understands
	}
	if u.etag == "" {
		options.SetMatchETagExcept("*")
	} else {
		options.SetMatchETag(u.etag)
	}
	// The wrapper lets the client rewind for a retry, but not close.
	body := struct{ io.ReadSeeker }{content}
	_, err = b.client.PutObject(ctx, b.name, b.prefix+u.Path, body, size, base64.StdEncoding.EncodeToString(sum), "", options)
	response := minio.ToErrorResponse(err)
	if response.StatusCode == http.StatusPreconditionFailed || response.Code == "ConditionalRequestConflict" || isNoSuchKey(err) {
		return errRaced
	}
	return err
}

// checksum is S3's guard against damage in transit, and usually its ETag.
func checksum(content io.ReadSeeker) ([]byte, error) {
	hash := md5.New()
	if _, err := io.Copy(hash, content); err != nil {
		return nil, err
	}
	_, err := content.Seek(0, io.SeekStart)
	return hash.Sum(nil), err
}
