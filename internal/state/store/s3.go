package store

import (
	"context"
	"fmt"
	"io"
	"strings"
	"sync"

	"github.com/minio/minio-go/v7"

	"github.com/tufshard/tufshard/internal/base/parallel"
)

const s3Workers = 32

type bucket struct {
	client minio.Core
	name   string
	prefix string // empty, or ends in a slash
	// offered has, by path, the tag and checksum of what Offer has sent and Write has yet to meet.
	offered sync.Map
}

// isNoSuchKey does not take a missing bucket for a missing file.
func isNoSuchKey(err error) bool { return minio.ToErrorResponse(err).Code == minio.NoSuchKey }

func (b *bucket) Open(ctx context.Context, path string) (io.ReadCloser, error) {
	object, err := b.open(ctx, path)
	if err != nil {
		return nil, err
	}
	return object, nil
}

func (b *bucket) open(ctx context.Context, path string) (*Object, error) {
	if err := checkPaths(path); err != nil {
		return nil, err
	}
	get := func(options minio.GetObjectOptions) (io.ReadCloser, minio.ObjectInfo, error) {
		body, info, _, err := b.client.GetObject(ctx, b.name, b.prefix+path, options)
		if isNoSuchKey(err) {
			err = notExist(path)
		} else if err != nil {
			err = fmt.Errorf("read %s from the bucket %s: %w", path, b.name, err)
		}
		return body, info, err
	}
	body, info, err := get(minio.GetObjectOptions{})
	if err != nil {
		return nil, err
	}
	return &Object{get: get, info: info, body: body}, nil
}

func (b *bucket) List(ctx context.Context, prefix string, each func(Entry) error) error {
	prefix, err := folderPrefix(prefix)
	if err != nil {
		return err
	}
	options := minio.ListObjectsOptions{Prefix: b.prefix + prefix, Recursive: true}
	for object := range b.client.ListObjectsIter(ctx, b.name, options) {
		if object.Err != nil {
			return fmt.Errorf("list the bucket %s: %w", b.name, object.Err)
		}
		if path, ok := strings.CutPrefix(object.Key, b.prefix); ok && ValidPath(path) {
			if err := each(Entry{Path: path, Size: object.Size, Modified: object.LastModified}); err != nil {
				return err
			}
		}
	}
	return ctx.Err() // a cancelled listing just ends
}

func (b *bucket) Delete(ctx context.Context, paths []string) error {
	if err := checkPaths(paths...); err != nil {
		return err
	}
	return parallel.Each(ctx, s3Workers, paths, func(_ context.Context, _ int, path string) error {
		err := b.client.RemoveObject(ctx, b.name, b.prefix+path, minio.RemoveObjectOptions{})
		if err != nil && !isNoSuchKey(err) {
			return fmt.Errorf("delete %s from the bucket %s: %w", path, b.name, err)
		}
		return nil
	})
}
