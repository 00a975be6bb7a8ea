// Package listing gives the text of the JSON files that list a whole subdir. Begin at
// [Kind.Write], which joins what [Kind.Append] makes of each shard inside [Kind.Frame].
package listing

import (
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/record"
)

// Kind is one of the files.
type Kind int

// The kinds.
const (
	Repodata Kind = iota
	// RunExports is CEP 12.
	RunExports
)

// Kinds lists them all.
var Kinds = [...]Kind{Repodata, RunExports}

// Path is where a subdir has the file.
func (k Kind) Path(subdir string) string {
	if k == RunExports {
		return layout.RunExports(subdir)
	}
	return layout.Repodata(subdir)
}

// Info is shard.Info.
type Info struct {
	Subdir, BaseURL, ShardsBaseURL, CreatedAt string
	Extra                                     []byte
}

// Shard is one package's share of a listing.
type Shard struct {
	Sections []record.Section
	Removed  []string
}

// Section names an object of records, or the list of removed files.
type Section string

// The sections, but for those of v3, which are v3Prefix and an extension.
const (
	conda    Section = record.SectionConda
	tarBz2   Section = record.SectionTarBz2
	Removed  Section = "removed"
	v3Prefix         = record.SectionV3 + "/"
)

// Extension is the section's key under v3, or "".
func (s Section) Extension() string {
	_, extension, _ := strings.Cut(string(s), "/")
	return extension
}

// Texts has the entries of each section, with commas between them.
type Texts map[Section][]byte

// AppendValue appends what the file says of a record, or reports that it leaves the record out.
func (k Kind) AppendValue(text []byte, fields msgpack.Value) (_ []byte, listed bool) {
	if k == Repodata {
		return msgpack.AppendJSON(text, fields), true
	}
	// Absent means unknown (CEP 21). An entry would say "none", and a build tool would then not look in the archive.
	exports := fields.Get("run_exports")
	if exports == nil {
		return text, false
	}
	return append(msgpack.AppendJSON(append(text, `{"run_exports":`...), exports), '}'), true
}

// Append adds a shard's entries.
func (k Kind) Append(texts Texts, s Shard) {
	for i, section := range s.Sections {
		name := Section(v3Prefix + section.Extension)
		if i < record.FirstV3 {
			name = [...]Section{tarBz2, conda}[i]
		}
		text := texts[name]
		for _, e := range section.Entries {
			if longer, listed := k.AppendValue(append(appendName(text, e.Key), ':'), e.Fields); listed {
				text = longer
			}
		}
		if len(text) > 0 {
			texts[name] = text
		}
	}
	if k == Repodata {
		for _, file := range slices.Compact(slices.Sorted(slices.Values(s.Removed))) {
			texts[Removed] = appendName(texts[Removed], file)
		}
	}
}

func appendName(text []byte, name string) []byte {
	if len(text) > 0 {
		text = append(text, ',')
	}
	return msgpack.AppendQuoted(text, []byte(name))
}

// Frame yields each section in its turn, with the text that goes before it, and last the
// file's end with no section. It asks for the sections that are used only after the first.
func (k Kind) Frame(info Info, used iter.Seq[Section]) (iter.Seq2[string, Section], error) {
	own, version := map[string]string{"subdir": info.Subdir}, 1
	if info.BaseURL != "" {
		own["base_url"], version = info.BaseURL, 2 // CEP 15
	}
	encoded, err := record.EncodeInfo(own, info.Extra)
	head := msgpack.AppendJSON(nil, encoded)
	if k == RunExports {
		head = fmt.Appendf(nil, `{"subdir":%s,"version":1}`, msgpack.AppendQuoted(nil, []byte(info.Subdir)))
	}
	return func(yield func(string, Section) bool) {
		// packages.conda is usually the largest section, so it is the one that need never wait.
		if !yield(fmt.Sprintf(`{"info":%s,%q:{`, head, conda), conda) || !yield(fmt.Sprintf(`},%q:{`, tarBz2), tarBz2) {
			return
		}
		before := "}"
		if k == Repodata {
			if before = fmt.Sprintf(`],"repodata_version":%d`, version); !yield(`},"removed":[`, Removed) {
				return
			}
		}
		before, end := before+`,"v3":{`, before+"}\n"
		for _, section := range slices.Sorted(used) {
			if section.Extension() == "" {
				continue
			}
			if !yield(fmt.Sprintf("%s%s:{", before, msgpack.AppendQuoted(nil, []byte(section.Extension()))), section) {
				return
			}
			before, end = "},", "}}}\n"
		}
		yield(end, "")
	}, err
}
