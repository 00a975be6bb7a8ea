// Package patch reads and applies conda's patch_instructions.json.
// Begin with [Parse] and [Instructions.Apply].
package patch

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/record"
)

// MaxSize limits one subdir's instructions as JSON.
const MaxSize = 512 << 20

// maxEntries limits each section.
const maxEntries = 1 << 21

var errTooMany = fmt.Errorf("it is over the limit of %d entries", maxEntries)

const versionKey = "patch_instructions_version"

// Instructions are one subdir's patches. They never change. Nil means none.
type Instructions struct {
	packages, conda map[string]msgpack.Value // changes to fields, by file name
	revoke, remove  map[string]bool
}

// Parse reads patch_instructions.json, which must be UTF-8.
func Parse(json []byte) (*Instructions, error) {
	p, err := parse(json)
	if err != nil {
		return nil, fault.Input.Errorf("invalid patch instructions: %w", err)
	}
	return p, nil
}

func parse(json []byte) (*Instructions, error) {
	if len(json) > MaxSize {
		return nil, fmt.Errorf("they are over the limit of %d bytes", MaxSize)
	}
	if len(bytes.TrimSpace(json)) == 0 {
		return nil, errors.New("the file is empty; write {} for no patches")
	}
	object, err := (&msgpack.Builder{KeepNil: true}).FromJSON(json)
	if err != nil {
		return nil, err
	}
	if object.Kind() != msgpack.Map {
		return nil, errors.New("they are not a JSON object")
	}
	// Beside shards, conda-index writes "no patches" as an empty object for each package.
	p, recognised, blank := new(Instructions), false, true
	for key, value := range object.Members() {
		known, err := p.set(string(key), value)
		if err != nil {
			return nil, fmt.Errorf("%q: %w", key, err)
		}
		members, _, isObject := value.Open(msgpack.Map)
		recognised, blank = recognised || known, blank && isObject && members == 0
	}
	if !recognised && !blank {
		return nil, errors.New(`they have none of "packages", "packages.conda", "revoke" and "remove"`)
	}
	return p, nil
}

func (p *Instructions) set(key string, value msgpack.Value) (known bool, err error) {
	switch key {
	case record.SectionTarBz2:
		p.packages, err = changesByFile(value)
	case record.SectionConda:
		p.conda, err = changesByFile(value)
	case "revoke":
		p.revoke, err = fileSet(value)
	case "remove":
		p.remove, err = fileSet(value)
	case versionKey:
		if version, ok := value.Int(); !ok {
			err = fmt.Errorf("it is %s, not a whole number", value.Kind())
		} else if version > 2 { // 2 may patch run_exports (CEP 21), which is a field like any other here
			err = errors.New("only versions 1 and 2 are known; a newer tufshard may read it")
		}
	case record.SectionV3:
		err = p.setV3(value)
	default:
		return false, nil
	}
	return true, err
}

// setV3 comes after the other sections, by the order of their keys.
func (p *Instructions) setV3(value msgpack.Value) error {
	for extension, section := range value.Members() {
		files, err := changesByFile(section)
		if err != nil {
			return err
		}
		if p.conda == nil {
			p.conda = map[string]msgpack.Value{}
		}
		for stem, changes := range files {
			file := record.Place{Extension: string(extension), Key: stem}.FileName()
			if strings.HasSuffix(file, record.TarBz2) || p.conda[file] != nil {
				return fmt.Errorf(`list %.230q only under "packages" or "packages.conda", with its extension`, file)
			}
			p.conda[file] = changes
		}
	}
	return nil
}

func changesByFile(value msgpack.Value) (map[string]msgpack.Value, error) {
	n, _, ok := value.Open(msgpack.Map)
	if !ok && value.Kind() != msgpack.Nil {
		return nil, fmt.Errorf("it is %s, not an object", value.Kind())
	}
	if n > maxEntries {
		return nil, errTooMany
	}
	files := make(map[string]msgpack.Value, n)
	for file, changes := range value.Members() {
		n, _, ok := changes.Open(msgpack.Map)
		if !ok {
			return nil, fmt.Errorf("the patch of %.230q is %s, not an object", file, changes.Kind())
		}
		if n > 0 {
			files[string(file)] = changes
		}
	}
	return files, nil
}

func fileSet(value msgpack.Value) (map[string]bool, error) {
	if kind := value.Kind(); kind != msgpack.Array && kind != msgpack.Nil {
		return nil, fmt.Errorf("it is %s, not a list", kind)
	}
	if n, _, _ := value.Open(msgpack.Array); n > maxEntries {
		return nil, errTooMany
	}
	files := map[string]bool{}
	for file := range value.Items() {
		if file.Kind() != msgpack.String {
			return nil, fmt.Errorf("it holds %s, not a file name", file.Kind())
		}
		files[string(file.Bytes())] = true
	}
	return files, nil
}

func (p *Instructions) orNone() *Instructions {
	if p == nil {
		return new(Instructions)
	}
	return p
}

// Empty reports whether the instructions name no file.
func (p *Instructions) Empty() bool {
	return p == nil || len(p.packages)+len(p.conda)+len(p.revoke)+len(p.remove) == 0
}

// Marshal returns compact JSON with sorted keys and lists.
func (p *Instructions) Marshal() []byte {
	p = p.orNone()
	return msgpack.AppendJSON(nil, record.AppendMembers(nil, map[string]msgpack.Value{
		record.SectionTarBz2: record.AppendMembers(nil, p.packages),
		record.SectionConda:  record.AppendMembers(nil, p.conda),
		"revoke":             msgpack.AppendStrings(nil, slices.Sorted(maps.Keys(p.revoke))),
		"remove":             msgpack.AppendStrings(nil, slices.Sorted(maps.Keys(p.remove))),
		versionKey:           msgpack.AppendUint(nil, 1),
	}))
}

// ChangedFiles returns the sorted file names that before and after may treat
// differently, with the .conda twin of each .tar.bz2.
func ChangedFiles(before, after *Instructions) []string {
	before, after = before.orNone(), after.orNone()
	sameChanges := func(a, b msgpack.Value) bool { return bytes.Equal(a, b) }
	sameFlag := func(a, b bool) bool { return a == b }
	files := slices.Concat(differing(before.packages, after.packages, sameChanges),
		differing(before.revoke, after.revoke, sameFlag), differing(before.remove, after.remove, sameFlag))
	for _, file := range files {
		if stem, ok := strings.CutSuffix(file, record.TarBz2); ok {
			files = append(files, stem+record.Conda)
		}
	}
	files = append(files, differing(before.conda, after.conda, sameChanges)...)
	slices.Sort(files)
	return slices.Compact(files)
}

func differing[V any](a, b map[string]V, same func(V, V) bool) (files []string) {
	for file, value := range a {
		if !same(value, b[file]) {
			files = append(files, file)
		}
	}
	for file := range b {
		if _, inBoth := a[file]; !inBoth {
			files = append(files, file)
		}
	}
	return files
}
