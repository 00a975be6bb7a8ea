// Package attestation reads Sigstore bundles about conda archives (CEP 27), and makes
// the file that lists them beside the archive (CEP 50). Begin with [Parse].
//
// It checks what a bundle says, and never its signature: whose to trust is the installer's choice.
package attestation

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json/jsontext"
	"encoding/json/v2"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Limits on all the attestations of one archive. A bundle has about 10 KB.
const (
	MaxSize    = 4 << 20
	maxBundles = 64
)

// Field is where a record has the hash of its archive's attestations.
const Field = "attestations_sha256"

// Of returns the hash of the attestations that a record names.
func Of(r shard.Record) (sum [32]byte, ok bool) {
	found, err := hex.DecodeString(string(record.Record(r).Fields().Get(Field).Bytes()))
	if err != nil || len(found) != len(sum) || !layout.MayBeAttested(r.FileName()) {
		return sum, false
	}
	return [32]byte(found), true
}

// Bind returns a record that names these attestations.
func Bind(r shard.Record, sum [32]byte) (shard.Record, error) {
	given := record.Record(r)
	bound, err := new(record.Parser).With(given, given.Place(), map[string]msgpack.Value{Field: msgpack.AppendString(nil, hex.EncodeToString(sum[:]))})
	return shard.Record(bound), err
}

// Bundles are an archive's attestations in the order of their arrival, each byte for byte.
type Bundles []jsontext.Value

// Parse reads one bundle, or an array of them.
func Parse(data []byte) (bundles Bundles, err error) {
	if jsontext.Value(data).Kind() != '[' {
		data = Bundles{data}.Marshal()
	}
	if err := json.Unmarshal(data, new(jsontext.Value)); err != nil {
		return nil, fmt.Errorf("it is not JSON: %w", err)
	}
	array := jsontext.NewDecoder(bytes.NewBuffer(data))
	for _, err = array.ReadToken(); err == nil && array.PeekKind() != ']' && len(bundles) <= maxBundles; {
		var bundle jsontext.Value
		bundle, err = array.ReadValue()
		bundles = append(bundles, bundle.Clone())
	}
	if len(bundles) == 0 || len(bundles) > maxBundles {
		return nil, fmt.Errorf("it must have 1 to %d bundles", maxBundles)
	}
	return bundles, err
}

// Marshal returns the file.
func (b Bundles) Marshal() []byte {
	parts := make([][]byte, len(b))
	for i, bundle := range b {
		parts[i] = bundle
	}
	return slices.Concat([]byte("["), bytes.Join(parts, []byte(",")), []byte("]"))
}

// Append adds the bundles that b lacks.
func (b Bundles) Append(more Bundles) (Bundles, error) {
	b = slices.Clip(b)
	for _, bundle := range more {
		if !slices.ContainsFunc(b, func(known jsontext.Value) bool { return bytes.Equal(known, bundle) }) {
			b = append(b, bundle)
		}
	}
	if len(b) > maxBundles || len(b.Marshal()) > MaxSize {
		return nil, fmt.Errorf("its attestations would be over the limit of %d, or of %d bytes in all", maxBundles, MaxSize)
	}
	return b, nil
}

// Earlier returns the hashes that the file may have had before its last bundles were appended.
func (b Bundles) Earlier() (sums [][32]byte) {
	for n := 1; n < len(b); n++ {
		sums = append(sums, sha256.Sum256(b[:n].Marshal()))
	}
	return sums
}

// CheckSubject refuses a bundle that is not about this file name with these bytes.
func (b Bundles) CheckSubject(file string, sum [32]byte) error {
	for _, bundle := range b {
		said, err := statementOf(bundle)
		if err != nil {
			return err
		}
		isOurs := func(s subject) bool {
			return s.Name == file && strings.EqualFold(s.Digest.SHA256, hex.EncodeToString(sum[:]))
		}
		// Build provenance may name all the files of a job, and CEP 27's statement only one.
		if said.PredicateType == publishPredicate && len(said.Subject) > 1 {
			return errors.New("it has several subjects, and CEP 27 allows one")
		}
		if first := said.Subject[0]; !slices.ContainsFunc(said.Subject, isOurs) {
			return fmt.Errorf("its subject is another file: %.230q with the SHA-256 %.64q, where the upload has %x", first.Name, first.Digest.SHA256, sum)
		}
	}
	return nil
}

const publishPredicate = "https://schemas.conda.org/attestations-publish-1.schema.json"

type statement struct {
	Subject       []subject `json:"subject"`
	PredicateType string    `json:"predicateType"`
}

type subject struct {
	Name   string `json:"name"`
	Digest struct {
		SHA256 string `json:"sha256"`
	} `json:"digest"`
}

// statementOf returns a statement that has a subject.
func statementOf(data []byte) (said statement, _ error) {
	var bundle struct {
		MediaType string         `json:"mediaType"`
		Material  jsontext.Value `json:"verificationMaterial"`
		Envelope  struct {
			Signatures  []jsontext.Value `json:"signatures"`
			Payload     []byte           `json:"payload"`
			PayloadType string           `json:"payloadType"`
		} `json:"dsseEnvelope"`
	}
	if json.Unmarshal(data, &bundle) != nil || !strings.HasPrefix(bundle.MediaType, "application/vnd.dev.sigstore.bundle") {
		return said, errors.New("it is not a Sigstore bundle")
	}
	if bundle.Envelope.PayloadType != "application/vnd.in-toto+json" || json.Unmarshal(bundle.Envelope.Payload, &said) != nil || len(said.Subject) == 0 {
		return said, errors.New("it has no in-toto statement with a subject")
	}
	if bundle.Material.Kind() != '{' || len(bundle.Envelope.Signatures) == 0 { // rattler would refuse the archive's other bundles with it
		return said, errors.New("it lacks a signature, or the material to verify it")
	}
	return said, nil
}
