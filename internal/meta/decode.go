package meta

import (
	"bytes"
	"encoding/json/jsontext"
	"encoding/json/v2"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"
)

// wireFile has the members of all four roles, without go-tuf's slow unmarshalers.
type wireFile struct {
	Signatures []struct {
		KeyID string            `json:"keyid"`
		Sig   metadata.HexBytes `json:"sig"`
	} `json:"signatures"`
	Signed struct {
		Expires time.Time            `json:"expires"`
		Keys    map[string]wireKey   `json:"keys"`
		Meta    map[string]wireEntry `json:"meta"`
		Roles   map[string]wireRole  `json:"roles"`
		Targets map[string]wireEntry `json:"targets"`
		Repo    string               `json:"tufshard_repo"`
		Version int64                `json:"version"`
	} `json:"signed"`
}

type wireKey struct {
	Type  string `json:"keytype"`
	Value struct {
		Public string `json:"public"`
	} `json:"keyval"`
	Scheme string `json:"scheme"`
}

type wireRole struct {
	KeyIDs    []string `json:"keyids"`
	Threshold int      `json:"threshold"`
}

type wireEntry struct {
	Custom jsontext.Value `json:"custom"`
	Hashes struct {
		SHA256 metadata.HexBytes `json:"sha256"`
	} `json:"hashes"`
	Length  int64 `json:"length"`
	Version int64 `json:"version"`
}

func (w wireEntry) hashes() metadata.Hashes {
	if w.Hashes.SHA256 == nil {
		return nil
	}
	return metadata.Hashes{"sha256": w.Hashes.SHA256}
}

// decodeCanonical reads leniently, then accepts only if the result encodes back
// to exactly raw. So the bytes that get verified say no more and no less than
// the value that is returned.
func decodeCanonical[T metadata.Roles](raw []byte) (*Role[T], bool) {
	var file wireFile
	if !bytes.HasPrefix(raw, []byte(`{"signatures":[`)) ||
		json.Unmarshal(raw, &file, jsontext.AllowDuplicateNames(true)) != nil || file.Signed.Version < 1 {
		return nil, false
	}
	role := &Role[T]{Raw: raw, Header: Header{file.Signed.Repo, file.Signed.Version, file.Signed.Expires}}
	seen := make(map[string]bool, len(file.Signatures))
	role.Signatures = make([]metadata.Signature, 0, len(file.Signatures))
	for _, s := range file.Signatures {
		if seen[s.KeyID] {
			return nil, false
		}
		seen[s.KeyID] = true
		role.Signatures = append(role.Signatures, metadata.Signature{KeyID: s.KeyID, Signature: s.Sig})
	}
	var complete bool
	switch signed := any(&role.Signed).(type) {
	case **Root:
		*signed, complete = file.root(role.Header)
	case **Timestamp:
		*signed = NewTimestamp(role.Header, file.metaFiles()["snapshot.json"])
		complete = true
	case **Snapshot:
		*signed, complete = NewSnapshot(role.Header, file.metaFiles()), true
	case **Targets:
		*signed, complete = file.targets(role.Header), true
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

func (f *wireFile) root(h Header) (root *Root, complete bool) {
	root = NewRoot(h)
	for id, k := range f.Signed.Keys {
		root.Keys[id] = &metadata.Key{Type: k.Type, Scheme: k.Scheme, Value: metadata.KeyVal{PublicKey: k.Value.Public}}
	}
	for name, r := range f.Signed.Roles {
		root.Roles[name] = &metadata.Role{KeyIDs: r.KeyIDs, Threshold: r.Threshold}
	}
	for _, name := range metadata.TOP_LEVEL_ROLE_NAMES {
		if root.Roles[name] == nil {
			return root, false
		}
	}
	return root, true
}

func (f *wireFile) metaFiles() map[string]*metadata.MetaFiles {
	files := make(map[string]*metadata.MetaFiles, len(f.Signed.Meta))
	for name, m := range f.Signed.Meta {
		files[name] = &metadata.MetaFiles{Version: m.Version, Length: m.Length, Hashes: m.hashes()}
	}
	return files
}

func (f *wireFile) targets(h Header) *Targets {
	targets := NewTargets(h)
	for path, t := range f.Signed.Targets {
		targets.Targets[path] = newTarget(path, t.Length, t.hashes(), t.Custom)
	}
	return targets
}
