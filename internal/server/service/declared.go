package service

import (
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"hash"
	"io"
	"net/http"
	"slices"
	"strings"
)

// hashHeaders are where prefix.dev's and Artifactory's clients declare a file's hash, in hex.
var hashHeaders = map[string]func() hash.Hash{
	"X-File-SHA256": sha256.New, "X-Checksum-Sha256": sha256.New, "X-Checksum-Sha1": sha1.New, "X-Checksum-Md5": md5.New,
}

// asDeclared makes content fail at its end unless it has every hash that the request, or its part of a form, declares.
func asDeclared(content io.Reader, r *http.Request, part http.Header) io.Reader {
	for _, want := range r.URL.Query()["sha256"] {
		content = declared{content, sha256.New(), "sha256", want}
	}
	for header, newHash := range hashHeaders {
		// One for each header, however often it is repeated, so that no request costs more hashing than that.
		if wanted := slices.Compact(slices.Concat(r.Header.Values(header), part.Values(header))); len(wanted) > 0 {
			content = declared{content, newHash(), header, strings.Join(wanted, ",")}
		}
	}
	if part == nil { // a form's own Content-MD5 is not its file's
		part = r.Header
	}
	if want := part.Get("Content-MD5"); want != "" {
		sum, _ := base64.StdEncoding.DecodeString(want) // what is malformed matches no file
		content = declared{content, md5.New(), "Content-MD5", hex.EncodeToString(sum)}
	}
	return content
}

type declared struct {
	content     io.Reader
	hash        hash.Hash
	where, want string
}

func (d declared) Read(buffer []byte) (int, error) {
	n, err := d.content.Read(buffer)
	d.hash.Write(buffer[:n])
	if !errors.Is(err, io.EOF) {
		return n, err
	}
	if got := hex.EncodeToString(d.hash.Sum(nil)); !strings.EqualFold(got, d.want) {
		err = refuse(http.StatusUnprocessableEntity, "the file has the hash %s, and its %s is %.64q", got, d.where, d.want)
	}
	return n, err
}
