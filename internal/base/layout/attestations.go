package layout

import (
	"encoding/hex"
	"path"
	"strings"
)

const attestationsSuffix = ".sigs"

// MaxAttestedName keeps the names of an archive's attestations within the 255 bytes of a file system.
const MaxAttestedName = 255 - len(attestationsSuffix+".") - 64

// MayBeAttested reports whether a file can have attestations beside it.
func MayBeAttested(file string) bool {
	return IsArchive(file) && len(path.Base(file)) <= MaxAttestedName
}

// Attestations is the file that a record's attestations_sha256 names, given its archive's path (CEP 50).
func Attestations(archive string, sum [32]byte) string {
	return NewestAttestations(archive) + "." + hex.EncodeToString(sum[:])
}

// NewestAttestations is a copy of Attestations, for tools that read no record.
func NewestAttestations(archive string) string { return archive + attestationsSuffix }

// Attested reverses Attestations, for which hashed is true, and NewestAttestations.
func Attested(file string) (archive string, hashed, ok bool) {
	if dot := strings.LastIndexByte(file, '.'); dot >= 0 && isSHA256(file[dot+1:]) {
		file, hashed = file[:dot], true
	}
	if archive, ok = strings.CutSuffix(file, attestationsSuffix); !ok || !IsArchive(archive) {
		return "", false, false
	}
	return archive, hashed, true
}

// IsAttestations reports whether a path is one that Attested reverses.
func IsAttestations(file string) bool {
	_, _, ok := Attested(file)
	return ok
}
