package tally

import (
	"bytes"
	"encoding/json/jsontext"
	"encoding/json/v2"
	"errors"
	"fmt"
	"io"

	"github.com/tufshard/tufshard/internal/codec/listing"
	"github.com/tufshard/tufshard/internal/codec/record"
)

const (
	// MaxSize limits one file, decompressed. Ten million records take 7 GB.
	MaxSize = 32 << 30
	// maxValue limits what is buffered in search of a value's end.
	maxValue = 16 << 20
	// maxNames limits the names in one file, and maxSections its other members.
	maxNames, maxSections = 1 << 22, 1024
)

// Listing is the tallies of a repodata.json or a run_exports.json.
type Listing struct {
	kind  listing.Kind
	names map[string]*tally
	// nameless is for the entries that do not say whose they are: removed, and all of run_exports.json.
	nameless tally
	// frame is for info and all else that is not an entry.
	frame tally
}

type listingReader struct {
	*jsontext.Decoder
	hasher
	Listing
	text io.Reader
	// read counts the bytes given to the decoder, and mark is its offset at the last value.
	read, mark int64
}

// ReadListing tallies a file.
func (t *Tallies) ReadListing(kind listing.Kind, text io.Reader) (*Listing, error) {
	r := &listingReader{text: text, hasher: hasher{secret: t.secret}, Listing: Listing{kind: kind, names: map[string]*tally{}}}
	// An entry that comes twice changes its tally, so the decoder need not remember a million names.
	r.Decoder = jsontext.NewDecoder(r, jsontext.AllowDuplicateNames(true))
	if err := r.sections(r.section); err != nil {
		return nil, err
	}
	if _, err := r.ReadToken(); !errors.Is(err, io.EOF) {
		return nil, errors.New("more follows the JSON object")
	}
	return &r.Listing, nil
}

// Read feeds the decoder.
func (r *listingReader) Read(p []byte) (int, error) {
	if r.read > MaxSize || r.read-r.mark > maxValue {
		return 0, fmt.Errorf("it is over the limit of %d bytes, or of %d for one value", int64(MaxSize), maxValue)
	}
	n, err := r.text.Read(p[:min(len(p), 1<<20)])
	r.read += int64(n)
	return n, err
}

// each calls entry with every name of the object, or every string of the list, that starts here.
func (r *listingReader) each(opener, closer jsontext.Kind, entry func(name string) error) error {
	if token, err := r.ReadToken(); err != nil {
		return err
	} else if token.Kind() != opener {
		return fmt.Errorf("%s is expected before byte %d", opener, r.InputOffset())
	}
	for {
		r.mark = r.InputOffset()
		token, err := r.ReadToken()
		if err != nil || token.Kind() == closer {
			return err
		}
		if token.Kind() != '"' {
			return fmt.Errorf("a string is expected before byte %d", r.InputOffset())
		}
		if err := entry(token.String()); err != nil {
			return err
		}
	}
}

// sections refuses a second member of one name, which would hide the first from clients.
func (r *listingReader) sections(section func(name string) error) error {
	seen := map[string]bool{}
	return r.each('{', '}', func(name string) error {
		if seen[name] || len(seen) == maxSections {
			return fmt.Errorf("the member %.80q comes twice, or is one too many", name)
		}
		seen[name] = true
		return section(name)
	})
}

func (r *listingReader) section(name string) error {
	switch name {
	case record.SectionTarBz2, record.SectionConda:
		return r.records(name, "")
	case record.SectionV3:
		return r.sections(func(extension string) error { return r.records(name, extension) })
	case sectionRemoved:
		return r.each('[', ']', func(file string) error {
			r.nameless = r.nameless.plus(r.end(r.begin(name, "", file)))
			return nil
		})
	}
	value, err := r.ReadValue()
	r.frame = r.frame.plus(r.end(append(r.begin(name, "", ""), value...)))
	return err
}

func (r *listingReader) records(section, extension string) error {
	return r.each('{', '}', func(key string) error {
		fields, err := r.ReadValue()
		if err != nil {
			return err
		}
		entry := r.end(append(r.begin(section, extension, key), fields...))
		if r.kind == listing.RunExports {
			r.nameless = r.nameless.plus(entry)
			return nil
		}
		name, err := nameIn(fields)
		if err != nil {
			return fmt.Errorf("the record %.230q: %w", key, err)
		}
		sum := r.names[string(name)]
		if sum == nil {
			if len(r.names) == maxNames {
				return fmt.Errorf("it has more than %d names", maxNames)
			}
			sum = new(tally)
			r.names[string(name)] = sum
		}
		*sum = sum.plus(entry)
		return nil
	})
}

// nameIn returns the name that clients will read in a record.
func nameIn(fields []byte) (name []byte, err error) {
	const key, longest = `"name"`, 64
	_, after, _ := bytes.Cut(fields, []byte(key))
	if value, ok := bytes.CutPrefix(after, []byte(`:"`)); ok && !bytes.Contains(after, []byte(key)) && bytes.IndexByte(fields, '\\') < 0 {
		name, _, _ = bytes.Cut(value, []byte(`"`))
	} else {
		var named struct {
			Name string `json:"name"`
		}
		err = json.Unmarshal(fields, &named)
		name = []byte(named.Name)
	}
	if err == nil && (len(name) == 0 || len(name) > longest) {
		err = errors.New("it has no legal name")
	}
	return name, err
}
