package matchspec

import (
	"reflect"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/subrepo/shard"
)

func TestPackageOf(t *testing.T) {
	md5, sha256 := strings.Repeat("ab", 16), strings.Repeat("cd", 32)
	record, err := shard.ParseRecord("p-1-b.conda", []byte(`{"name":"p","version":"1","build":"b","build_number":2,"subdir":"win-64",
		"md5":"`+md5+`","sha256":"`+sha256+`","size":3,"timestamp":4,"license":"l","license_family":"f","noarch":"python",
		"features":"x","track_features":["y","z"],"python_site_packages_path":"lib","flags":["cuda"],"depends":["q"]}`))
	want := Package{
		Name: "p", Version: "1", Build: "b", BuildNumber: 2, FileName: "p-1-b.conda", MD5: md5, SHA256: sha256, Size: 3, Timestamp: 4,
		License: "l", LicenseFamily: "f", Noarch: "python", Features: "x", TrackFeatures: "y z", PythonSitePackagesPath: "lib", Flags: []string{"cuda"},
	}
	if got := PackageOf(record); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
}
