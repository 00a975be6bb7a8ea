package printer

import (
	"bufio"
	"encoding/json/jsontext"
	"encoding/json/v2"
	"io"

	"github.com/tufshard/tufshard/internal/consumer/query"
)

// jsonRecord has the names of repodata.json, and of conda's own records.
type jsonRecord struct {
	Name                   string              `json:"name"`
	Version                string              `json:"version"`
	Build                  string              `json:"build"`
	BuildNumber            uint64              `json:"build_number"`
	Subdir                 string              `json:"subdir"`
	FileName               string              `json:"fn"`
	Needs                  []string            `json:"needs,omitzero"`
	Depends                []string            `json:"depends"`
	Constrains             []string            `json:"constrains,omitzero"`
	ExtraDepends           map[string][]string `json:"extra_depends,omitempty"`
	Flags                  []string            `json:"flags,omitzero"`
	Noarch                 string              `json:"noarch,omitzero"`
	Features               string              `json:"features,omitzero"`
	TrackFeatures          string              `json:"track_features,omitzero"`
	PythonSitePackagesPath string              `json:"python_site_packages_path,omitzero"`
	License                string              `json:"license,omitzero"`
	LicenseFamily          string              `json:"license_family,omitzero"`
	Timestamp              uint64              `json:"timestamp,omitzero"`
	Size                   uint64              `json:"size,omitzero"`
	MD5                    string              `json:"md5,omitzero"`
	SHA256                 string              `json:"sha256,omitzero"`
}

type jsonList struct {
	out     *bufio.Writer // keeps the first error
	started bool
	record  jsonRecord
}

// NewJSON prints {"records": [...]} with a record on each line. Its matches must
// be whole. An answer that fails half-way is never valid JSON.
func NewJSON(out io.Writer) Printer {
	list := &jsonList{out: bufio.NewWriterSize(out, flushSize)}
	_, _ = list.out.WriteString(`{"records": [`)
	return list
}

func (l *jsonList) Add(matches []query.Match) error {
	options := json.JoinOptions(json.Deterministic(true), jsontext.AllowInvalidUTF8(true))
	for i := range matches {
		if l.started {
			_ = l.out.WriteByte(',')
		}
		_, _ = l.out.WriteString("\n  ")
		l.started, l.record = true, jsonRecordOf(&matches[i])
		if err := json.MarshalWrite(l.out, &l.record, options); err != nil {
			return err
		}
	}
	return nil
}

func (l *jsonList) Finish() error {
	if l.started {
		_ = l.out.WriteByte('\n')
	}
	_, _ = l.out.WriteString("]}\n")
	return l.out.Flush()
}

func jsonRecordOf(match *query.Match) jsonRecord {
	r := match.Record
	record := jsonRecord{
		Name: r.Name, Version: r.Version, Build: r.Build, BuildNumber: r.BuildNumber, Subdir: r.Subdir, FileName: r.FileName,
		Needs: match.Needs, Depends: r.Depends, Constrains: r.Constrains, Flags: r.Flags, Noarch: r.Noarch,
		Features: r.Features, TrackFeatures: r.TrackFeatures, PythonSitePackagesPath: r.PythonSitePackagesPath,
		License: r.License, LicenseFamily: r.LicenseFamily, Timestamp: r.Timestamp, Size: r.Size, MD5: r.MD5, SHA256: r.SHA256,
	}
	if len(r.Extras) > 0 {
		record.ExtraDepends = map[string][]string{}
	}
	for _, extra := range r.Extras {
		record.ExtraDepends[extra.Name] = extra.Depends
	}
	return record
}
