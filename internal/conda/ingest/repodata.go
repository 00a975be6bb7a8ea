package ingest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/conda/archive"
)

// repodata is the state of reading one repodata file.
type repodata struct {
	*reader
	from       origin
	json       *jsonStream
	info       record.Info
	recognised bool
	dropped    []string // the first unknown top-level keys
	hasUnknown bool
	raw        *rawRecords
	failure    error // of a commit, which names its own file
}

// readRepodata adds a file's records to a subdir, and returns its info.
func (r *reader) readRepodata(from origin, file io.Reader) (record.Info, error) {
	json, err := openJSON(r.ctx, file)
	if err != nil {
		return record.Info{}, r.malformed(from.file, err)
	}
	defer json.close()
	p := repodata{reader: r, from: from, json: json, raw: newRawRecords()}
	err = json.all(p.member)
	switch {
	case p.failure != nil:
		return p.info, p.failure
	case err != nil:
		return p.info, r.malformed(from.file, err)
	case p.hasUnknown && !p.recognised:
		return p.info, badForm{fault.Input.Errorf(`%s is not repodata: it has neither "packages" nor "packages.conda"`, from.file)}
	case len(p.dropped) > 0:
		r.warn("%s: left out top-level keys that shards have no place for: %.80q", from.file, p.dropped)
	}
	if err := p.submit(); err != nil {
		return p.info, err
	}
	return p.info, r.work.drain()
}

func (r *reader) malformed(file string, cause error) error {
	if r.ctx.Err() != nil {
		return r.ctx.Err()
	}
	if errors.Is(cause, fault.Unavailable) {
		return fmt.Errorf("%s: %w", file, cause)
	}
	switch {
	case errors.Is(cause, errBlank), errors.Is(cause, errWebPage):
		return badForm{fault.Input.Errorf("%s is %w", file, cause)}
	case errors.Is(cause, io.ErrUnexpectedEOF):
		return badForm{fault.Input.Errorf("%s is truncated: %w", file, cause)}
	}
	return badForm{fault.Input.Errorf("%s is not valid repodata: %w", file, cause)}
}

func (p *repodata) member(key string) (err error) {
	switch key {
	case "info":
		p.info, err = readInfo(p.json)
	case record.SectionTarBz2, record.SectionConda:
		err = p.section("")
	case record.SectionV3:
		err = p.json.members(func(extension string) error {
			if extension == "" {
				return record.ErrEmptyExtension
			}
			return p.section(extension)
		})
	case "removed":
		err = p.json.each('[', p.removedFile)
	case "repodata_version":
		err = p.checkVersion()
	default:
		if archive.Extension(key) == "" {
			return p.unknown(key)
		}
		err = p.record(record.Place{Key: key}) // a bare map of file names
	}
	p.recognised = true
	return err
}

func (p *repodata) unknown(key string) error {
	filled, err := p.json.skip()
	if p.hasUnknown = true; filled && len(p.dropped) < 10 {
		p.dropped = append(p.dropped, key)
	}
	return err
}

func (p *repodata) checkVersion() error {
	text, err := p.json.value()
	if err != nil {
		return err
	}
	switch strings.TrimSuffix(strings.Trim(string(text), `"`), ".0") {
	case "0", "1", "2", "3", "null": // drafts of CEP 48 said 3
		return nil
	}
	return fmt.Errorf("repodata_version is %.20s, and only 1 to 3 are known", text)
}

func (p *repodata) removedFile() error {
	file, err := p.json.string()
	if err != nil {
		return err
	}
	p.failure = p.addRemoved(p.from, file)
	return p.failure
}

func (p *repodata) section(extension string) error {
	return p.json.members(func(key string) error { return p.record(record.Place{Extension: extension, Key: key}) })
}

func (p *repodata) record(place record.Place) error {
	text, err := p.json.value()
	if err != nil {
		return fmt.Errorf("record %.230q: %w", place.FileName(), err)
	}
	if p.raw.add(place, text) {
		p.failure = p.submit()
	}
	return p.failure
}

// submit has another core parse the records that were collected.
func (p *repodata) submit() error {
	full := p.raw
	p.raw = newRawRecords()
	return p.work.submit(func(_ context.Context, parser *record.Parser) commit {
		full.parse(parser, &p.Options)
		return func() error {
			defer full.free()
			return p.addAll(p.from, full.results)
		}
	})
}

func readInfo(json *jsonStream) (record.Info, error) {
	text, err := json.value()
	if err != nil {
		return record.Info{}, err
	}
	if len(text) > record.MaxInfoSize/2 { // it must still fit in an index when it has been encoded again
		return record.Info{}, fmt.Errorf("info is over the limit of %d bytes", record.MaxInfoSize/2)
	}
	value, err := new(msgpack.Builder).FromJSON(text)
	if err != nil {
		return record.Info{}, fmt.Errorf("info: %w", err)
	}
	info, err := record.SplitInfo(value)
	if err != nil {
		return record.Info{}, fmt.Errorf("info: %w", err)
	}
	return info, nil
}
