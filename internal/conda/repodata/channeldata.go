package repodata

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json/jsontext"
	"encoding/json/v2"
	"maps"
	"slices"

	"github.com/tufshard/tufshard/internal/base/digest"
	"github.com/tufshard/tufshard/internal/base/parallel"
	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/conda/matchspec"
	"github.com/tufshard/tufshard/subrepo/shard"
)

type channeldata struct {
	Version  int                 `json:"channeldata_version"`
	Packages map[string]*summary `json:"packages"`
	Subdirs  []string            `json:"subdirs"`
}

// summary has those of conda-index's members that records can give.
type summary struct {
	License string `json:"license,omitzero"`
	// RunExports has, for each version, those of its newest build that has any.
	RunExports map[string]jsontext.Value `json:"run_exports"`
	Subdirs    []string                  `json:"subdirs"`
	Timestamp  int64                     `json:"timestamp"`
	// Basis is a hash of the package's entries in the indexes.
	Basis   string `json:"tufshard_basis"`
	Version string `json:"version"`
}

// Channeldata returns the channeldata.json of some indexes. It reads only the packages
// that have changed since earlier, which is a trusted result of it, or nil.
func Channeldata(ctx context.Context, indexes []shard.Index, read func(ctx context.Context, subdir string, entry shard.Entry) (shard.Shard, error), earlier []byte) ([]byte, error) {
	var before channeldata
	if json.Unmarshal(earlier, &before) != nil {
		before.Packages = nil
	}
	data, entries := channeldata{Version: 1, Packages: map[string]*summary{}}, map[string][]byte{}
	for _, index := range indexes {
		data.Subdirs = append(data.Subdirs, index.Info.Subdir)
		for _, entry := range index.Shards {
			entries[entry.Name] = append(append(entries[entry.Name], index.Info.Subdir...), entry.SHA256[:]...)
		}
	}
	names := slices.Collect(maps.Keys(entries))
	summaries, err := parallel.Map(ctx, window, names, func(ctx context.Context, name string) (*summary, error) {
		s := &summary{Basis: digest.Hex(entries[name])[:32], RunExports: map[string]jsontext.Value{}}
		if old := before.Packages[name]; old != nil && old.Basis == s.Basis {
			return old, nil
		}
		var records []shard.Record
		for _, index := range indexes {
			if entry := Entry(index, name); !entry.Gone {
				one, err := read(ctx, index.Info.Subdir, entry)
				if err != nil {
					return nil, err
				}
				if records = append(records, one.Records...); len(one.Records) > 0 {
					s.Subdirs = append(s.Subdirs, index.Info.Subdir)
				}
			}
		}
		s.sumUp(records)
		return s, nil
	})
	if err != nil {
		return nil, err
	}
	for i, s := range summaries {
		if len(s.Subdirs) > 0 {
			data.Packages[names[i]] = s
		}
	}
	return json.Marshal(data, json.Deterministic(true))
}

func (s *summary) sumUp(records []shard.Record) {
	slices.SortStableFunc(records, func(a, b shard.Record) int { return cmp.Compare(seconds(a), seconds(b)) })
	var highest matchspec.Version
	for i, r := range records {
		fields := record.Record(r).Fields()
		if version := matchspec.VersionOf(r.Version()); i == 0 || version.Compare(highest) >= 0 {
			highest, s.Version, s.License = version, r.Version(), string(fields.Get("license").Bytes())
		}
		if n, _, _ := fields.Get("run_exports").Open(msgpack.Map); n > 0 {
			s.RunExports[r.Version()] = msgpack.AppendJSON(nil, fields.Get("run_exports"))
		}
		s.Timestamp = seconds(r)
	}
}

// seconds reads a timestamp as conda does: one past the year 9999 is in milliseconds.
func seconds(r shard.Record) int64 {
	at, _ := record.Record(r).Fields().Get("timestamp").Int()
	if at > 253402300799 {
		return at / 1000
	}
	return at
}

// IsOthersChanneldata reports whether a file has anything that Channeldata did not write.
func IsOthersChanneldata(data []byte) bool {
	return len(data) > 0 && !bytes.Contains(data, []byte(`"tufshard_basis":`)) && !bytes.Contains(data, []byte(`"packages":{},`))
}
