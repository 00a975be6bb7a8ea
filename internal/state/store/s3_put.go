package store

import (
	"context"
	"crypto/md5"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/parallel"
)

const (
	// PartSize is the most that one request carries, unless a file needs over maxParts.
	PartSize    = 32 << 20
	maxParts    = 10_000
	partsAtOnce = 4
)

// part is a piece of a file, with S3's guard against damage in transit.
type part struct {
	*io.SectionReader
	md5 []byte
}

// partsOf also returns the ETag that a bucket usually gives these parts.
func partsOf(content io.ReaderAt, size int64) (parts []part, etag string, _ error) {
	length, sums := max(PartSize, size/maxParts+1), md5.New()
	for at := int64(0); at == 0 || at < size; at += length {
		hash := md5.New()
		if _, err := io.Copy(hash, io.NewSectionReader(content, at, length)); err != nil {
			return nil, "", err
		}
		parts = append(parts, part{io.NewSectionReader(content, at, min(length, size-at)), hash.Sum(nil)})
		sums.Write(hash.Sum(nil))
	}
	if len(parts) == 1 {
		return parts, hex.EncodeToString(parts[0].md5), nil
	}
	return parts, fmt.Sprintf("%x-%d", sums.Sum(nil), len(parts)), nil
}

// put is one conditional write, and fails with ErrRaced when the condition does. It leaves the new tag in u.
func (b *bucket) put(ctx context.Context, u *upload) error {
	content, size, err := u.content()
	if err != nil {
		return err
	}
	defer content.Close()
	parts, sum, err := partsOf(content, size)
	if err != nil || u.Replace && b.holds(u, sum) {
		return err
	}
	options := minio.PutObjectOptions{
		ContentType: layout.ContentType(u.Path), CacheControl: layout.CacheControl(u.Path),
		DisableContentSha256: true, // Content-MD5 is signed instead, which every server understands
	}
	var condition minio.PutObjectOptions
	if len(parts) == 1 {
		condition = options
	}
	if u.etag == "" {
		condition.SetMatchETagExcept("*")
	} else {
		condition.SetMatchETag(u.etag)
	}
	var info minio.UploadInfo
	if len(parts) == 1 {
		info, err = b.client.PutObject(ctx, b.name, b.prefix+u.Path, parts[0].SectionReader, size, base64.StdEncoding.EncodeToString(parts[0].md5), "", condition)
	} else {
		info, err = b.putParts(ctx, b.prefix+u.Path, parts, options, condition)
	}
	response := minio.ToErrorResponse(err)
	if response.StatusCode == http.StatusPreconditionFailed || response.Code == "ConditionalRequestConflict" || isNoSuchKey(err) {
		return ErrRaced
	}
	if err == nil {
		u.etag, u.sum = info.ETag, sum
	} else if (u.Source != "" || u.Path == layout.FrontPage) && b.refusesOnlyThis(ctx, response) {
		err = fmt.Errorf("%w: %w", ErrRefused, err)
	}
	return err
}

// holds reports whether the object of u's tag has these bytes. An encrypted bucket's tags are no checksums.
func (b *bucket) holds(u *upload, sum string) bool {
	offered, _ := b.offered.LoadAndDelete(u.Path)
	return u.etag == sum || offered == [2]string{u.etag, sum}
}

func (b *bucket) putParts(ctx context.Context, key string, parts []part, options, condition minio.PutObjectOptions) (info minio.UploadInfo, _ error) {
	id, err := b.client.NewMultipartUpload(ctx, b.name, key, options)
	if err != nil {
		return info, err
	}
	sent := make([]minio.CompletePart, len(parts))
	err = parallel.Each(ctx, partsAtOnce, parts, func(ctx context.Context, i int, p part) error {
		got, err := b.client.PutObjectPart(ctx, b.name, key, id, i+1, p.SectionReader, p.Size(),
			minio.PutObjectPartOptions{Md5Base64: base64.StdEncoding.EncodeToString(p.md5), DisableContentSha256: true})
		sent[i] = minio.CompletePart{PartNumber: i + 1, ETag: got.ETag}
		return err
	})
	if err == nil {
		info, err = b.client.CompleteMultipartUpload(ctx, b.name, key, id, sent, condition)
	}
	if err != nil {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
		defer cancel()
		_ = b.client.AbortMultipartUpload(ctx, b.name, key, id) // else the bucket's lifecycle rule must
	}
	return info, err
}

// ErrRefused means that a bucket takes other files, and will never take this one.
var ErrRefused = errors.New("the bucket refuses this file")

func (b *bucket) refusesOnlyThis(ctx context.Context, response minio.ErrorResponse) bool {
	switch response.Code {
	case "EntityTooLarge", "KeyTooLongError":
		return true
	case "RequestTimeout", "BadDigest", "IncompleteBody", "ExpiredToken", "NoSuchUpload":
		return false
	}
	switch response.StatusCode {
	case http.StatusBadRequest, http.StatusForbidden, http.StatusRequestEntityTooLarge, http.StatusUnsupportedMediaType, http.StatusNotImplemented:
		return b.CheckConditions(ctx, layout.TUFDir+"/") == nil
	}
	return false
}
