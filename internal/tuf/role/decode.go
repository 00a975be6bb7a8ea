package role

import (
	"bytes"
	"encoding/hex"
	"strconv"
	"strings"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"
)

// decodeCanonical reads leniently, then accepts only if the result encodes back
// to exactly raw. So the bytes that get verified say no more and no less than
// the value that is returned.
func decodeCanonical[T metadata.Roles](raw []byte) (*Role[T], bool) {
	file, ok := scan(raw)
	if !ok || file.Version < 1 {
		return nil, false
	}
	role := &Role[T]{Raw: raw, Header: file.Header, Signatures: file.signatures}
	seen := make(map[string]bool, len(file.signatures))
	for _, s := range file.signatures {
		if seen[s.KeyID] {
			return nil, false
		}
		seen[s.KeyID] = true
	}
	complete := true
	switch signed := any(&role.Signed).(type) {
	case **Root:
		*signed = NewRoot(role.Header)
		(*signed).Keys, (*signed).Roles = file.keys, file.roles
		for _, name := range metadata.TOP_LEVEL_ROLE_NAMES {
			complete = complete && file.roles[name] != nil
		}
	case **Timestamp:
		*signed = NewTimestamp(role.Header, file.files["snapshot.json"])
	case **Snapshot:
		*signed = NewSnapshot(role.Header, file.files)
	case **Targets:
		*signed = NewTargets(role.Header)
		(*signed).Targets = file.targets
	}
	payload, usual := encodeCanonical(role.Signed, len(raw))
	if !complete || !usual {
		return nil, false
	}
	if again, usual := envelope(role.Signatures, payload); !usual || !bytes.Equal(again, raw) {
		return nil, false
	}
	role.payload = raw[len(raw)-1-len(payload) : len(raw)-1]
	return role, true
}

// scanner picks values out of a file, expecting them where encoder writes them.
// It need not be strict, or even notice junk: decodeCanonical keeps its result
// only if that encodes back to the same bytes.
type scanner struct{ rest string }

// skip consumes a literal if it comes next.
func (s *scanner) skip(literal string) (found bool) {
	s.rest, found = strings.CutPrefix(s.rest, literal)
	return found
}

func (s *scanner) until(end string) (value string) {
	value, s.rest, _ = strings.Cut(s.rest, end)
	return value
}

func (s *scanner) text(prefix string) string {
	if !s.skip(prefix) || !s.skip(`"`) {
		return ""
	}
	return s.until(`"`)
}

func (s *scanner) hex(prefix string) []byte {
	value, _ := hex.DecodeString(s.text(prefix))
	return value
}

func (s *scanner) number(prefix string) int64 {
	if !s.skip(prefix) {
		return 0
	}
	digits := 0
	for digits < len(s.rest) && '0' <= s.rest[digits] && s.rest[digits] <= '9' {
		digits++
	}
	value, _ := strconv.ParseInt(s.rest[:digits], 10, 64)
	s.rest = s.rest[digits:]
	return value
}

// each calls item for the elements of a list or the members of an object.
func (s *scanner) each(open, end string, item func()) {
	if !s.skip(open) || s.skip(end) {
		return
	}
	for item(); s.skip(","); {
		item()
	}
	s.skip(end)
}

func scanMap[V any](s *scanner, prefix string, value func(name string) *V) map[string]*V {
	var members map[string]*V
	s.each(prefix, "}", func() {
		name, before := s.text(""), len(s.rest)
		member := value(name)
		if members == nil {
			// Members are about as long as the first, and never much shorter than 24 bytes.
			members = make(map[string]*V, before/max(24, len(name)+before-len(s.rest)))
		}
		members[name] = member
	})
	if members == nil {
		return map[string]*V{}
	}
	return members
}

// scanned has the members of all four roles.
type scanned struct {
	Header
	signatures []metadata.Signature
	keys       map[string]*metadata.Key
	roles      map[string]*metadata.Role
	files      map[string]*metadata.MetaFiles
	targets    map[string]*metadata.TargetFiles
}

// scan reports false for a file that plainly has another shape.
func scan(raw []byte) (f scanned, ok bool) {
	s := &scanner{string(raw)}
	f.signatures = []metadata.Signature{}
	s.each(`{"signatures":[`, "]", func() {
		s.require(`{"keyid":`)
		f.signatures = append(f.signatures, metadata.Signature{KeyID: s.text(""), Signature: s.hex(`,"sig":`)})
		s.require("}")
	})
	kind := s.text(`,"signed":{"_type":`)
	s.skip(`,"consistent_snapshot":true`)
	f.Expires, _ = time.Parse(time.RFC3339, s.text(`,"expires":`))
	switch kind {
	case metadata.ROOT:
		f.keys, f.roles = scanMap(s, `,"keys":{`, s.key), scanMap(s, `,"roles":{`, s.role)
	case metadata.TIMESTAMP, metadata.SNAPSHOT:
		f.files = scanMap(s, `,"meta":{`, s.metaFile)
	}
	s.text(`,"spec_version":`)
	if kind == metadata.TARGETS {
		f.targets = scanMap(s, `,"targets":{`, s.target)
	}
	f.Repo, f.Version = s.text(`,"`+RepoField+`":`), s.number(`,"version":`)
	return f, s.rest == "}}"
}

// require ends the scan unless a literal comes next, so that junk cannot cost
// more memory than a valid file of its size.
func (s *scanner) require(literal string) {
	if !s.skip(literal) {
		s.rest = ""
	}
}

func (s *scanner) key(string) *metadata.Key {
	defer s.require("}")
	return &metadata.Key{
		Type: s.text(`:{"keytype":`), Value: metadata.KeyVal{PublicKey: s.text(`,"keyval":{"public":`)}, Scheme: s.text(`},"scheme":`),
	}
}

func (s *scanner) role(string) *metadata.Role {
	defer s.require("}")
	role := &metadata.Role{KeyIDs: []string{}}
	s.each(`:{"keyids":[`, "]", func() {
		s.require(`"`)
		role.KeyIDs = append(role.KeyIDs, s.until(`"`))
	})
	role.Threshold = int(s.number(`,"threshold":`))
	return role
}

func (s *scanner) hashAndLength() (metadata.Hashes, int64) {
	if !s.skip(`"hashes":`) {
		return nil, 0
	}
	return metadata.Hashes{"sha256": s.hex(`{"sha256":`)}, s.number(`},"length":`)
}

func (s *scanner) metaFile(string) *metadata.MetaFiles {
	defer s.require("}")
	s.require(":{")
	file := &metadata.MetaFiles{}
	file.Hashes, file.Length = s.hashAndLength()
	s.skip(",")
	file.Version = s.number(`"version":`)
	return file
}

func (s *scanner) target(path string) *metadata.TargetFiles {
	defer s.require("}")
	s.require(":{")
	var custom []byte
	if s.skip(`"custom":`) {
		custom = []byte(s.until("},") + "}")
	}
	hashes, length := s.hashAndLength()
	return newTarget(path, length, hashes, custom)
}
