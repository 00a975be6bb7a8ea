package matchspec

import (
	"encoding/hex"
	"strings"

	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// PackageOf returns a record's fields. It leaves Channel, Subdir and URL empty:
// they depend on where the record was found.
func PackageOf(r shard.Record) Package {
	p := Package{FileName: r.FileName()}
	for key, value := range record.Record(r).Fields().Members() {
		if text := p.textField(key); text != nil {
			*text = textOf(value)
			continue
		}
		switch n, _ := value.Int(); string(key) {
		case "build_number":
			p.BuildNumber = uint64(n)
		case "size":
			p.Size = uint64(n)
		case "timestamp":
			p.Timestamp = uint64(n)
		case "flags":
			p.Flags = value.Strings()
		}
	}
	return p
}

func (p *Package) textField(key []byte) *string {
	switch string(key) {
	case "name":
		return &p.Name
	case "version":
		return &p.Version
	case "build":
		return &p.Build
	case "md5":
		return &p.MD5
	case "sha256":
		return &p.SHA256
	case "license":
		return &p.License
	case "license_family":
		return &p.LicenseFamily
	case "noarch":
		return &p.Noarch
	case "features":
		return &p.Features
	case "track_features":
		return &p.TrackFeatures
	case "python_site_packages_path":
		return &p.PythonSitePackagesPath
	}
	return nil
}

func textOf(value msgpack.Value) string {
	switch value.Kind() {
	case msgpack.Binary:
		return hex.EncodeToString(value.Bytes())
	case msgpack.Array:
		return strings.Join(value.Strings(), " ")
	}
	return string(value.Bytes())
}
