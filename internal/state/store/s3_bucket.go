package store

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/minio/minio-go/v7"

	"github.com/tufshard/tufshard/internal/base/fault"
)

// Bucket is a store whose objects have tags. The tag of an absent one is "".
type Bucket interface {
	Store
	Tag(ctx context.Context, path string) (string, error)
	// Get reads an object of at most limit bytes.
	Get(ctx context.Context, path string, limit int64) (data []byte, tag string, _ error)
	// Swap replaces the object of this tag, or fails with ErrRaced.
	Swap(ctx context.Context, path, tag string, data []byte) (newTag string, _ error)
	// Offer sends a local file ahead of its Write, which then need not. It replaces
	// nothing, and reports whether the path now has these bytes.
	Offer(ctx context.Context, path, source string) (bool, error)
	// CheckConditions tries the conditional writes in a folder, and leaves nothing there.
	CheckConditions(ctx context.Context, folder string) error
}

func (b *bucket) Tag(ctx context.Context, path string) (string, error) {
	info, err := b.client.StatObject(ctx, b.name, b.prefix+path, minio.StatObjectOptions{})
	if isNoSuchKey(err) {
		return "", nil
	}
	return info.ETag, err
}

func (b *bucket) Get(ctx context.Context, path string, limit int64) ([]byte, string, error) {
	object, err := b.open(ctx, path)
	if err != nil {
		return nil, "", err
	}
	defer object.Close()
	data, err := io.ReadAll(io.LimitReader(object, limit+1))
	if int64(len(data)) > limit {
		return nil, "", fault.Verification.Errorf("%s in the bucket %s has over %d bytes", path, b.name, limit)
	}
	return data, object.ETag(), err
}

func (b *bucket) Swap(ctx context.Context, path, tag string, data []byte) (string, error) {
	u := &upload{File: &File{Path: path, Data: data}, etag: tag}
	err := b.put(ctx, u)
	return u.etag, u.failed(err)
}

func (b *bucket) Offer(ctx context.Context, path, source string) (holds bool, err error) {
	u := &upload{File: &File{Path: path, Source: source}}
	if err = checkPaths(path); err == nil {
		u.etag, err = b.Tag(ctx, path)
	}
	if err != nil {
		return false, u.failed(err)
	}
	if u.etag != "" {
		content, size, err := u.content()
		if err != nil {
			return false, err
		}
		defer content.Close()
		if _, u.sum, err = partsOf(content, size); err != nil || !b.holds(u, u.sum) {
			return false, err
		}
	} else if err = b.put(ctx, u); errors.Is(err, ErrRaced) {
		return false, nil
	} else if err != nil {
		return false, u.failed(err)
	}
	if u.etag != u.sum {
		b.offered.Store(path, [2]string{u.etag, u.sum})
	}
	return true, nil
}

func (b *bucket) CheckConditions(ctx context.Context, folder string) (err error) {
	path := folder + "probe-" + rand.Text()
	defer func() {
		if deleteErr := b.Delete(context.WithoutCancel(ctx), []string{path}); err == nil {
			err = deleteErr
		}
	}()
	tags := map[string]string{}
	for _, try := range []struct {
		over, content string
		wins          bool
	}{{"", "first", true}, {"", "lost", false}, {"first", "second", true}, {"first", "late", false}} {
		tags[try.content], err = b.Swap(ctx, path, tags[try.over], []byte(try.content))
		response, _ := errors.AsType[minio.ErrorResponse](err)
		switch raced := errors.Is(err, ErrRaced); {
		case err == nil && !try.wins, raced && try.wins, response.StatusCode == http.StatusNotImplemented:
			return fault.Input.Errorf("the bucket %s ignores or rejects conditional writes (If-Match and If-None-Match on PUT), "+
				"without which one publisher could undo another's work; use a server that has them", b.name)
		case err != nil && !raced:
			return fmt.Errorf("trying conditional writes in the bucket %s: %w", b.name, err)
		}
	}
	return nil
}
