package store

import (
	"errors"
	"io"
	"io/fs"
	"os"

	"github.com/minio/minio-go/v7"
)

// Object is what a bucket's Open returns: one version of a file. A read from
// the start costs no further request, so a replacement cannot disturb it.
type Object struct {
	get      func(minio.GetObjectOptions) (io.ReadCloser, minio.ObjectInfo, error)
	info     minio.ObjectInfo
	body     io.ReadCloser
	bodyAt   int64 // where body will read next
	position int64 // where the caller wants to
	stalls   int
}

const maxStalls = 2

// ETag is the bucket's tag for these bytes, without quotes.
func (o *Object) ETag() string { return o.info.ETag }

func (o *Object) Read(buffer []byte) (int, error) {
	if o.info.Size >= 0 && o.position >= o.info.Size {
		return 0, io.EOF
	}
	if o.position != o.bodyAt {
		if err := o.reopen(); err != nil {
			return 0, err
		}
	}
	n, err := o.body.Read(buffer)
	o.position += int64(n)
	if o.bodyAt = o.position; errors.Is(err, os.ErrDeadlineExceeded) && o.stalls < maxStalls {
		o.stalls, o.bodyAt, err = o.stalls+1, -1, nil // the next read asks for the rest
	}
	return n, err
}

func (o *Object) reopen() error {
	var options minio.GetObjectOptions
	if err := errors.Join(options.SetMatchETag(o.info.ETag), options.SetRange(o.position, o.info.Size-1)); err != nil {
		return err
	}
	body, _, err := o.get(options)
	if err != nil {
		return err
	}
	_ = o.body.Close()
	o.body, o.bodyAt = body, o.position
	return nil
}

// Seek makes no request.
func (o *Object) Seek(offset int64, whence int) (int64, error) {
	switch whence {
	case io.SeekCurrent:
		offset += o.position
	case io.SeekEnd:
		offset += o.info.Size
	}
	if offset < 0 {
		return 0, fs.ErrInvalid
	}
	o.position = offset
	return offset, nil
}

// Close ends the request.
func (o *Object) Close() error { return o.body.Close() }
