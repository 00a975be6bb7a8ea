// Package record normalises conda package records and keeps them as canonical
// msgpack. Package shard is its public face.
//
// Begin with [Parser], which makes a [Record] by the rules of rules.go. [ReadShard]
// and [ReadIndex] read whole files.
package record

import (
	"bytes"
	"fmt"
	"strings"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/msgpack"
)

// The extensions of the two archive formats.
const (
	TarBz2 = ".tar.bz2"
	Conda  = ".conda"
)

// The top-level keys of repodata and shards that hold records.
const (
	SectionTarBz2 = "packages"
	SectionConda  = "packages.conda"
	SectionV3     = "v3"
)

// Record is one archive's normalised metadata. It never changes.
type Record struct {
	fileName string
	fields   msgpack.Value
	nameAt   uint32 // where in fields the value of name starts
	v3       uint8  // the length of the extension under which v3 lists it, or 0
}

// Place is where repodata lists a record.
type Place struct {
	Extension string // its key under v3, or empty outside v3
	Key       string // its file name, under v3 without the extension
}

// FileName always has the extension.
func (p Place) FileName() string {
	if p.Extension == "" {
		return p.Key
	}
	return p.Key + "." + p.Extension
}

// at returns a record without fields. Clients take a format from the section,
// so a file that is neither .tar.bz2 nor .conda goes under v3.
func at(p Place) (Record, error) {
	file := p.FileName()
	if err := layout.CheckFileName(file); err != nil {
		return Record{}, err
	}
	v3 := len(p.Extension)
	if v3 == 0 && !HasExtension(file, TarBz2) && !HasExtension(file, Conda) {
		v3 = len(file) - strings.LastIndexByte(file, '.') - 1
		if v3 == 0 {
			return Record{}, fmt.Errorf("illegal file name %q: it ends with a dot", file)
		}
	}
	return Record{fileName: file, v3: uint8(v3)}, nil
}

// HasExtension ignores case.
func HasExtension(file, extension string) bool {
	return len(file) >= len(extension) && strings.EqualFold(file[len(file)-len(extension):], extension)
}

// FileName always has the extension.
func (r Record) FileName() string { return r.fileName }

// Place is where repodata lists the record.
func (r Record) Place() Place {
	if r.v3 == 0 {
		return Place{Key: r.fileName}
	}
	dot := len(r.fileName) - int(r.v3) - 1
	return Place{Extension: r.fileName[dot+1:], Key: r.fileName[:dot]}
}

// Section is the top-level key that holds the record.
func (r Record) Section() string {
	switch {
	case r.v3 > 0:
		return SectionV3
	case HasExtension(r.fileName, Conda):
		return SectionConda
	}
	return SectionTarBz2
}

// Fields is the canonical map. Callers must not change it.
func (r Record) Fields() msgpack.Value { return r.fields }

// Name is the package's name. Callers must not change it.
func (r Record) Name() []byte { return r.fields[r.nameAt:].Bytes() }

// SHA256 is the archive's hash, if the record has one.
func (r Record) SHA256() (sum [32]byte, ok bool) {
	ok = copy(sum[:], r.fields.Get("sha256").Bytes()) == len(sum)
	return sum, ok
}

// Size is the archive's size, if the record has one.
func (r Record) Size() (int64, bool) { return r.fields.Get("size").Int() }

// Equal compares place and fields.
func (r Record) Equal(other Record) bool {
	return r.fileName == other.fileName && r.v3 == other.v3 && bytes.Equal(r.fields, other.fields)
}

// EachDependency yields the specs in depends and extra_depends, and reports
// whether yield took them all.
func (r Record) EachDependency(yield func(spec []byte) bool) bool {
	for key, value := range r.fields.Members() {
		switch {
		case string(key) == "depends":
			if !eachString(value, yield) {
				return false
			}
		case string(key) == "extra_depends":
			for _, group := range value.Members() {
				if !eachString(group, yield) {
					return false
				}
			}
		case string(key) > "extra_depends":
			return true
		}
	}
	return true
}

func eachString(list msgpack.Value, yield func([]byte) bool) bool {
	n, rest, _ := list.Open(msgpack.Array)
	for range n {
		var item []byte
		if item, rest, _ = rest.CutString(); !yield(item) {
			return false
		}
	}
	return true
}
