// Package envelope reads and writes documents: the JSON files that key holders
// pass around. Each is an object with one member that gives its kind and version.
// Begin with [Read].
package envelope

import (
	"encoding/json/jsontext"
	"encoding/json/v2"
	"fmt"
	"io"
	"os"
	"strconv"

	"github.com/tufshard/tufshard/internal/base/atomicfile"
	"github.com/tufshard/tufshard/internal/base/text"
)

// maxSize limits a document.
const maxSize = 256 << 20

// Public is how a file that holds no key is written: durably, and for all to read.
var Public = atomicfile.Options{Mode: 0o644, Durable: true}

// WriteFile replaces a file with a document.
func WriteFile[T any](path string, document T) error {
	data, err := json.Marshal(document, json.Deterministic(true), jsontext.WithIndent("  "))
	if err != nil {
		return err
	}
	return atomicfile.WriteBytes(path, Public, append(data, '\n'))
}

// Read refuses another kind, another version and unknown members.
func Read[T any](r io.Reader, kind string, version int, document *T) error {
	text, err := text.ReadAll(r, maxSize)
	if err != nil {
		return err
	}
	var members map[string]jsontext.Value
	if err := json.Unmarshal(text, &members); err != nil {
		return fmt.Errorf("it is not a JSON object: %w", err)
	}
	switch found, err := strconv.Atoi(string(members[kind])); {
	case err != nil:
		return fmt.Errorf("it has no member %q with a version number", kind)
	case found != version:
		return fmt.Errorf("it has version %d, and this tufshard reads version %d; upgrade tufshard", found, version)
	}
	return json.Unmarshal(text, document, json.RejectUnknownMembers(true))
}

// ReadFile is Read for a path.
func ReadFile[T any](path, kind string, version int, document *T) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	return Read(file, kind, version, document)
}
