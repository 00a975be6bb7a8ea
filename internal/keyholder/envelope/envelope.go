// Package envelope reads and writes the JSON files that key holders pass
// around. Each is an object with one member that gives its kind and version.
package envelope

import (
	"encoding/json/jsontext"
	"encoding/json/v2"
	"fmt"
	"io"
	"os"
	"strconv"

	"github.com/tufshard/tufshard/internal/base/text"
)

// MaxSize limits a document.
const MaxSize = 256 << 20

// Marshal returns a document's file.
func Marshal[T any](document T) ([]byte, error) {
	data, err := json.Marshal(document, json.Deterministic(true), jsontext.WithIndent("  "))
	return append(data, '\n'), err
}

// Read refuses another kind, another version and unknown members.
func Read[T any](r io.Reader, kind string, version int, document *T) error {
	text, err := text.ReadAll(r, MaxSize)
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
