package role

import (
	"bytes"
	"encoding/hex"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"
)

// encoder writes canonical JSON for the shapes that tufshard publishes in bulk.
// For any other value it sets unusual, and its output must be thrown away.
type encoder struct {
	out     []byte
	unusual bool
}

func encodeCanonical[T metadata.Roles](signed *T, sizeHint int) ([]byte, bool) {
	e := encoder{out: make([]byte, 0, sizeHint)}
	switch s := any(signed).(type) {
	case *Root:
		e.root(s)
	case *Timestamp:
		e.metaRole(s.Type, s.SpecVersion, s.Expires, s.Meta)
		e.end(s.UnrecognizedFields, s.Version)
	case *Snapshot:
		e.metaRole(s.Type, s.SpecVersion, s.Expires, s.Meta)
		e.end(s.UnrecognizedFields, s.Version)
	case *Targets:
		e.targets(s)
	}
	return e.out, !e.unusual
}

func (e *encoder) require(usual bool) { e.unusual = e.unusual || !usual }

func (e *encoder) raw(text string) { e.out = append(e.out, text...) }

// text takes only strings that JSON and canonical JSON write alike.
func (e *encoder) text(prefix, value string) {
	for i := range len(value) {
		if c := value[i]; c < ' ' || c > '~' || c == '"' || c == '\\' {
			e.unusual = true
		}
	}
	e.out = append(append(append(append(e.out, prefix...), '"'), value...), '"')
}

func (e *encoder) number(prefix string, value int64) {
	e.out = strconv.AppendInt(append(e.out, prefix...), value, 10)
}

func (e *encoder) hex(prefix string, value []byte) {
	e.out = append(hex.AppendEncode(append(append(e.out, prefix...), '"'), value), '"')
}

func (e *encoder) expires(t time.Time) {
	e.require(t.Location() == time.UTC && t.Nanosecond() == 0 && t.Year() >= 0 && t.Year() <= 9999)
	e.text(`,"expires":`, t.Format(time.RFC3339))
}

func (e *encoder) end(extra map[string]any, version int64) {
	repo, ok := extra[RepoField].(string)
	e.require(ok && len(extra) == 1)
	e.text(`,"`+RepoField+`":`, repo)
	e.number(`,"version":`, version)
	e.raw("}")
}

func encodeMap[V any](e *encoder, prefix string, members map[string]*V, encode func(*V)) {
	e.require(members != nil)
	e.raw(prefix + "{")
	separator := ""
	names := slices.AppendSeq(make([]string, 0, len(members)), maps.Keys(members))
	slices.Sort(names)
	for _, name := range names {
		if members[name] == nil {
			e.unusual = true
			return
		}
		e.text(separator, name)
		e.raw(":")
		encode(members[name])
		separator = ","
	}
	e.raw("}")
}

func (e *encoder) root(s *Root) {
	e.require(s.ConsistentSnapshot)
	e.text(`{"_type":`, s.Type)
	e.raw(`,"consistent_snapshot":true`)
	e.expires(s.Expires)
	encodeMap(e, `,"keys":`, s.Keys, e.key)
	encodeMap(e, `,"roles":`, s.Roles, e.role)
	e.text(`,"spec_version":`, s.SpecVersion)
	e.end(s.UnrecognizedFields, s.Version)
}

func (e *encoder) key(k *metadata.Key) {
	e.require(len(k.UnrecognizedFields) == 0 && len(k.Value.UnrecognizedFields) == 0)
	e.text(`{"keytype":`, k.Type)
	e.text(`,"keyval":{"public":`, k.Value.PublicKey)
	e.text(`},"scheme":`, k.Scheme)
	e.raw("}")
}

func (e *encoder) role(r *metadata.Role) {
	e.require(len(r.UnrecognizedFields) == 0 && r.KeyIDs != nil)
	e.raw(`{"keyids":[`)
	separator := ""
	for _, id := range r.KeyIDs {
		e.text(separator, id)
		separator = ","
	}
	e.number(`],"threshold":`, int64(r.Threshold))
	e.raw("}")
}

func (e *encoder) metaRole(kind, specVersion string, expires time.Time, files map[string]*metadata.MetaFiles) {
	e.text(`{"_type":`, kind)
	e.expires(expires)
	encodeMap(e, `,"meta":`, files, e.metaFile)
	e.text(`,"spec_version":`, specVersion)
}

func (e *encoder) metaFile(f *metadata.MetaFiles) {
	e.require(len(f.UnrecognizedFields) == 0)
	e.raw("{")
	if len(f.Hashes) > 0 || f.Length != 0 {
		e.require(f.Length != 0)
		e.hashAndLength(f.Hashes, f.Length)
		e.raw(",")
	}
	e.number(`"version":`, f.Version)
	e.raw("}")
}

func (e *encoder) hashAndLength(hashes metadata.Hashes, length int64) {
	e.require(len(hashes) == 1 && len(hashes["sha256"]) > 0)
	e.hex(`"hashes":{"sha256":`, hashes["sha256"])
	e.number(`},"length":`, length)
}

func (e *encoder) targets(s *Targets) {
	e.require(s.Delegations == nil)
	e.text(`{"_type":`, s.Type)
	e.expires(s.Expires)
	e.text(`,"spec_version":`, s.SpecVersion)
	encodeMap(e, `,"targets":`, s.Targets, e.target)
	e.end(s.UnrecognizedFields, s.Version)
}

// isCanonicalNewest reports whether a custom value is an anchor's, and already canonical.
func isCanonicalNewest(custom []byte) bool {
	sum, opens := bytes.CutPrefix(custom, []byte(`{"newest":"`))
	sum, closes := bytes.CutSuffix(sum, []byte(`"}`))
	return opens && closes && len(bytes.Trim(sum, "0123456789abcdef")) == 0
}

// isCanonicalDepends reports whether a custom value is a shard's, and already canonical.
func isCanonicalDepends(custom []byte) bool {
	list, opens := bytes.CutPrefix(custom, []byte(`{"depends":[`))
	list, closes := bytes.CutSuffix(list, []byte(`]}`))
	if !opens || !closes || len(list) == 0 {
		return opens && closes
	}
	for quoted := range bytes.SplitSeq(list, []byte(",")) {
		if len(quoted) < 3 || quoted[0] != '"' || quoted[len(quoted)-1] != '"' {
			return false
		}
		for _, c := range quoted[1 : len(quoted)-1] {
			if (c < 'a' || c > 'z') && (c < '0' || c > '9') && c != '-' && c != '.' && c != '_' {
				return false
			}
		}
	}
	return true
}

func (e *encoder) target(t *metadata.TargetFiles) {
	e.require(len(t.UnrecognizedFields) == 0)
	e.raw("{")
	if t.Custom != nil {
		e.require(isCanonicalDepends(*t.Custom) || isCanonicalNewest(*t.Custom))
		e.raw(`"custom":`)
		e.out = append(append(e.out, *t.Custom...), ',')
	}
	e.hashAndLength(t.Hashes, t.Length)
	e.raw("}")
}

// envelope returns the file around a canonical payload.
func envelope(signatures []metadata.Signature, payload []byte) ([]byte, bool) {
	e := encoder{out: make([]byte, 0, len(payload)+32+224*len(signatures))}
	e.raw(`{"signatures":[`)
	for i, signature := range signatures {
		e.require(len(signature.UnrecognizedFields) == 0)
		if i > 0 {
			e.raw(",")
		}
		e.text(`{"keyid":`, signature.KeyID)
		e.hex(`,"sig":`, signature.Signature)
		e.raw("}")
	}
	e.raw(`],"signed":`)
	return append(append(e.out, payload...), '}'), !e.unusual
}
