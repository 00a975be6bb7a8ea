package ingest

import (
	"errors"
	"io"
	"io/fs"

	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/conda/installable"
)

const runExports = "run_exports"

// runExportsFiles are where conda-index keeps what repodata.json lacks (CEP 12), best first.
var runExportsFiles = []string{"run_exports.json", "run_exports.json.zst", "run_exports.json.bz2"}

// readRunExports gives run_exports to a subdir's listed records that have none.
func (r *reader) readRunExports(from origin, content io.Reader) error {
	json, err := openJSON(r.ctx, content)
	if err != nil {
		return err
	}
	defer json.close()
	var builder msgpack.Builder
	section := func(extension string) error {
		return json.members(func(key string) error {
			text, err := json.value()
			var entry msgpack.Value
			if err == nil {
				entry, err = builder.FromJSON(text)
			}
			if err != nil {
				return err
			}
			return r.addRunExports(from, record.Place{Extension: extension, Key: key}.FileName(), entry.Get(runExports))
		})
	}
	return json.all(func(key string) error {
		switch key {
		case record.SectionTarBz2, record.SectionConda:
			return section("")
		case record.SectionV3:
			return json.members(section)
		}
		_, err := json.skip()
		return err
	})
}

func (r *reader) addRunExports(from origin, file string, exports msgpack.Value) error {
	listed, err := r.batch.store.find(from.subdir, file)
	if err != nil || exports == nil || !listed.found || listed.record.Fields().Get(runExports) != nil {
		return err
	}
	whole, err := r.parser.With(listed.record, listed.record.Place(), map[string]msgpack.Value{runExports: exports})
	if err == nil {
		whole, err = installable.Tidy(&r.parser, whole)
	}
	if err != nil {
		r.warn("%s: left out the run_exports of %.230q: %v", from.file, file, err)
		return nil
	}
	return r.batch.store.swap(listed, from.subdir, whole)
}

// tryRunExports goes on without a file that cannot be read, since publishing it later adds what is missing.
func (r *reader) tryRunExports(subdir string, files []string, open func(file string, read func(io.Reader) error) error) {
	for _, file := range files {
		if r.Verbatim {
			return
		}
		err := open(file, func(content io.Reader) error { return r.readRunExports(origin{subdir + "/" + file, subdir}, content) })
		if err == nil {
			return
		}
		if !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission) {
			r.warn("%s/%s cannot be read, so records may lack run_exports: %v", subdir, file, err)
		}
	}
}
