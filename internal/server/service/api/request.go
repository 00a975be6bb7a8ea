package api

import (
	"bytes"
	"encoding/json/v2"
	"io"
	"maps"
	"mime/multipart"
	"net/url"
	"os"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
)

// Request is a change to send.
type Request struct {
	// Package is the one that it changes, and Label names it in messages.
	Package, Label string

	path, contentType string
	query             url.Values
	// The body is head, then the file if there is one, then tail.
	head, tail []byte
	file       string
}

func packagePath(name, action string) string {
	return "/packages/" + url.PathEscape(name) + "/" + action
}

// Records adds one subdir's repodata, which holds only this package.
func Records(name, subdir string, repodata []byte) Request {
	return Request{
		Package: name, Label: name + " in " + subdir,
		path: packagePath(name, "records"), query: url.Values{"subdir": {subdir}}, contentType: "application/json", head: repodata,
	}
}

// Archive adds the local file at path as subdir/fileName. Unless repodata
// lists its record, the service makes that from the archive.
func Archive(name, subdir, fileName, path string, repodata []byte) Request {
	r := Request{
		Package: name, Label: subdir + "/" + fileName,
		path: "/archives/" + url.PathEscape(fileName), query: url.Values{"subdir": {subdir}}, contentType: "application/octet-stream", file: path,
	}
	if repodata == nil {
		return r
	}
	// Writing to memory cannot fail.
	var body bytes.Buffer
	form := multipart.NewWriter(&body)
	_ = form.WriteField("repodata", string(repodata))
	_, _ = form.CreateFormField("archive")
	split := body.Len()
	_ = form.Close()
	r.head, r.tail, r.contentType = body.Bytes()[:split], body.Bytes()[split:], form.FormDataContentType()
	return r
}

// Submission publishes the owner's signed release in the local file at path.
func Submission(name, path string) Request {
	return Request{Package: name, Label: path, path: packagePath(name, "submission"), contentType: "application/zip", file: path}
}

// Retract asks to remove, deprecate or undeprecate.
func Retract(action, name string, selectors []Selector) (Request, error) {
	body, err := json.Marshal(Retraction{selectors})
	return Request{Package: name, Label: name, path: packagePath(name, action), contentType: "application/json", head: body}, err
}

// Commit publishes a stage.
func Commit(stage string) Request {
	return Request{Label: "stage " + stage, path: "/stages/" + url.PathEscape(stage) + "/commit"}
}

// Size is that of the request's body.
func (r Request) Size() (int64, error) {
	size := int64(len(r.head) + len(r.tail))
	if r.file == "" {
		return size, nil
	}
	info, err := os.Stat(r.file)
	if err != nil {
		return 0, err
	}
	return size + info.Size(), nil
}

func (r Request) open() (io.ReadCloser, error) {
	if r.file == "" {
		return io.NopCloser(bytes.NewReader(r.head)), nil
	}
	file, err := os.Open(r.file)
	return struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(r.head), file, bytes.NewReader(r.tail)), file}, err
}

// Retractions turns the command line's FILE, SUBDIR/FILE, NAME and NAME/VERSION
// into one request for each package. subdir may be empty.
func Retractions(action string, texts []string, subdir string) (requests []Request, err error) {
	byName := map[string][]Selector{}
	for _, text := range texts {
		name, selector, err := parseSelector(text, subdir)
		if err != nil {
			return nil, err
		}
		byName[name] = append(byName[name], selector)
	}
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		r, err := Retract(action, name, byName[name])
		if err != nil {
			return nil, fault.Input.Wrap(err)
		}
		requests = append(requests, r)
	}
	return requests, nil
}

func parseSelector(text, subdir string) (name string, s Selector, err error) {
	first, rest, hasSlash := strings.Cut(text, "/")
	// No version has a hyphen, and every file name has two.
	nameOfRest, restIsFile := layout.NameOfFile(rest)
	nameOfText, _ := layout.NameOfFile(text)
	switch {
	case hasSlash && rest == "":
		return "", s, fault.Input.Errorf("%q lacks a version after the slash", text)
	case restIsFile && subdir != "" && subdir != first:
		return "", s, fault.Input.Errorf("%s is not in --subdir %s", text, subdir)
	case restIsFile:
		name, s = nameOfRest, Selector{Subdir: first, File: rest}
	case !hasSlash && (layout.IsArchive(text) || strings.HasSuffix(text, ".whl")):
		name, s = nameOfText, Selector{Subdir: subdir, File: text}
	default:
		name, s = first, Selector{Subdir: subdir, Version: rest, All: !hasSlash}
	}
	if layout.CheckName(name) != nil {
		return "", s, fault.Input.Errorf("%.230q names no package; give a file name, NAME or NAME/VERSION", text)
	}
	return name, s, nil
}
