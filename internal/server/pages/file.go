package pages

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// specsOnList is how many specs a file shows of each kind.
const specsOnList = 200

type file struct {
	shard.Record
	subdir string
	// withdrawn is empty for a file that clients are offered.
	withdrawn string
}

func (f file) field(name string) msgpack.Value { return record.Record(f.Record).Fields().Get(name) }

func (f file) built() time.Time {
	if stamp, ok := record.Milliseconds(f.field("timestamp")); ok {
		return time.UnixMilli(stamp).UTC()
	}
	return time.Time{}
}

// shownFile's members may be empty, but for its name.
type shownFile struct {
	Name, Link, Withdrawn, Size, License, SHA256 string
	Built                                        time.Time
	depends, optional, constrains                specs
}

// Lists returns those that are not empty.
func (f shownFile) Lists() []specs {
	return slices.DeleteFunc([]specs{f.depends, f.optional, f.constrains}, func(list specs) bool { return list.Shown == nil })
}

func (f file) show(baseURL string) shownFile {
	shown := shownFile{
		Name: f.FileName(), Link: f.link(baseURL), Withdrawn: f.withdrawn, License: clip(string(f.field("license").Bytes())), Built: f.built(),
		depends: specs{Title: "Depends on"}, optional: specs{Title: "Optional"}, constrains: specs{Title: "Constrains"},
	}
	if sum, ok := f.SHA256(); ok {
		shown.SHA256 = hex.EncodeToString(sum[:])
	}
	if size, ok := f.Size(); ok {
		shown.Size = sizeInWords(size)
	}
	shown.depends.add(f.field("depends"), "")
	shown.constrains.add(f.field("constrains"), "")
	for extra, list := range f.field("extra_depends").Members() {
		shown.optional.add(list, string(extra))
	}
	return shown
}

// link is empty where archives are not on the web. No record has a say in where it leads.
func (f file) link(baseURL string) string {
	if lower := strings.ToLower(baseURL); lower != "" && !strings.HasPrefix(lower, "https://") && !strings.HasPrefix(lower, "http://") {
		return ""
	}
	// S3 reads a plus as a space.
	return cmp.Or(layout.ArchiveBaseURL(baseURL, f.subdir), f.subdir+"/") + strings.ReplaceAll(url.PathEscape(f.FileName()), "+", "%2B")
}

func sizeInWords(bytes int64) string {
	size := float64(bytes)
	switch {
	case size >= 1e9:
		return fmt.Sprintf("%.1f GB", size/1e9)
	case size >= 1e6:
		return fmt.Sprintf("%.1f MB", size/1e6)
	case size >= 1e3:
		return fmt.Sprintf("%.0f kB", size/1e3)
	}
	return fmt.Sprintf("%d B", bytes)
}

// specs is the start of a list of match specs.
type specs struct {
	Title string
	Shown []spec
	More  int
}

// spec's Name is empty unless it names a package, and Extra unless it is optional.
type spec struct{ Text, Name, Extra string }

func (s *specs) add(list msgpack.Value, extra string) {
	for _, text := range list.Strings() {
		if len(s.Shown) == specsOnList {
			s.More++
			continue
		}
		name, _ := shard.DependencyName(text)
		s.Shown = append(s.Shown, spec{clip(text), name, clip(extra)})
	}
}

func (s specs) names() (names []string) {
	for _, one := range s.Shown {
		if one.Name != "" {
			names = append(names, one.Name)
		}
	}
	return names
}
