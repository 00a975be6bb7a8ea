package synth

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
)

// firstRelease is above any name's count of generated records.
const firstRelease = 1_000_000

// Record is an entry of repodata.json.
type Record struct {
	Build         string   `json:"build"`
	BuildNumber   int      `json:"build_number"`
	Depends       []string `json:"depends"`
	License       string   `json:"license"`
	LicenseFamily string   `json:"license_family"`
	MD5           string   `json:"md5,omitzero"`
	Name          string   `json:"name"`
	Noarch        string   `json:"noarch,omitzero"`
	SHA256        string   `json:"sha256,omitzero"`
	Size          int64    `json:"size,omitzero"`
	Subdir        string   `json:"subdir"`
	Timestamp     int64    `json:"timestamp"`
	Version       string   `json:"version"`
}

// FileName is the name of the record's archive.
func (r Record) FileName() string { return r.Name + "-" + r.Version + "-" + r.Build + ".conda" }

// record makes the project's nth build. A compiled version has four, as if for four Pythons.
func (p project) record(n int, compiled bool) Record {
	random := rand.New(rand.NewPCG(p.seed, uint64(n)))
	noise := sha256.Sum256(binary.AppendUvarint(binary.AppendUvarint(nil, p.seed), uint64(n)))
	more := sha256.Sum256(noise[:])
	r := Record{
		Name: Name(p.index), License: p.license[0], LicenseFamily: p.license[1],
		SHA256: hex.EncodeToString(noise[:]), MD5: hex.EncodeToString(more[:16]),
		Size:      1000 + int64(p.size*(0.8+0.4*random.Float64())),
		Timestamp: 1_600_000_000_000 + int64(min(n, 5000))*30_000_000 + random.Int64N(30_000_000),
	}
	release := n
	if compiled {
		release = n / 4
		r.Subdir, r.BuildNumber = Linux, release%2
		r.Build = fmt.Sprintf("py3%dh%07x_%d", 10+n%4, random.Uint32()>>4, r.BuildNumber)
		r.Depends = append(r.Depends, "__glibc >=2.17,<3.0.a0")
	} else {
		r.Subdir, r.Noarch, r.Build = Noarch, "python", "pyhd8ed1ab_0"
	}
	r.Version = fmt.Sprintf("%d.%d.%d", release/40, release/4%10, release%4)
	for i, name := range p.depends {
		// Pins move every few releases.
		pin := rand.New(rand.NewPCG(p.seed+uint64(i), uint64(release+i)/6))
		major, minor := pin.IntN(4), pin.IntN(30)
		switch {
		case compiled:
			name += fmt.Sprintf(" >=%d.%d.%d,<%d.0a0", major, minor, pin.IntN(5), major+1)
		case i%3 > 0:
			name += fmt.Sprintf(" >=%d.%d", major, minor)
		}
		r.Depends = append(r.Depends, name)
	}
	return r
}
