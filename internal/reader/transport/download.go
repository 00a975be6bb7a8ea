package transport

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"net/url"
	"path"
	"sync"
)

// Downloader reads unsigned files by their URLs, for a publisher who takes over another channel.
type Downloader struct {
	Client *Client
	// Token goes only to the server of the first input.
	Token string

	first sync.Once
	home  string
}

// Download is an ingest.Download.
func (d *Downloader) Download(ctx context.Context, input, address *url.URL, read func(io.Reader) error) error {
	d.first.Do(func() { d.home = origin(input) })
	token := d.Token
	if origin(input) != d.home {
		token = ""
	}
	folder, file := *address, ""
	folder.Path, file = path.Split(address.Path)
	site, err := d.Client.Site(input.String(), token)
	if err == nil {
		site, err = site.Sibling(folder.String())
	}
	if err != nil {
		return err
	}
	// The reader has limits of its own.
	var refusal error
	err = site.Stream(ctx, Request{Path: file, Limit: 1 << 60}, func(body io.Reader) error {
		noted := &notingReader{body: body}
		refusal = read(noted)
		return noted.failure // a decoder takes a broken connection for a broken file
	})
	switch {
	case err == nil:
		return refusal
	case errors.Is(err, ErrAbsent):
		return also{err, fs.ErrNotExist}
	case Missing(err):
		return also{err, fs.ErrPermission}
	}
	return err
}

type notingReader struct {
	body    io.Reader
	failure error
}

func (n *notingReader) Read(p []byte) (int, error) {
	size, err := n.body.Read(p)
	if err != io.EOF { //nolint:errorlint // as io.Reader says
		n.failure = cmp.Or(n.failure, err)
	}
	return size, err
}

// also is an error that counts as another one too.
type also struct {
	error
	other error
}

func (a also) Unwrap() []error { return []error{a.error, a.other} }
