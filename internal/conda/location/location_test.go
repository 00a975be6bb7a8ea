package location

import (
	"strings"
	"testing"
)

func TestUnder(t *testing.T) {
	folder, _ := Parse("https://user:sesame@conda.test/t/sesame/main/")
	for address, want := range map[string]string{
		"https://conda.test/main/noarch/a-1%2B2-0.conda":          "noarch a-1+2-0.conda",
		"http://CONDA.test.:80/main//./noarch/a.conda?key=sesame": "noarch a.conda",
		"https://${USER}:${sesame}@conda.test:443/main/noarch/a":  "noarch a",
		"https://conda.test/t/sesame/main/noarch/a":               "noarch a",
		"https://conda.test/other/%2e%2e%2Fmain/noarch/a":         "noarch a",
		`https://conda.test/other\..\main/noarch/a`:               "noarch a",
		"https://conda.test/main/../other/noarch/a":               "",
		"https://conda.test/main2/noarch/a":                       "",
		"https://conda.test/MAIN/noarch/a":                        "",
		"https://conda.test.evil.test/main/noarch/a":              "",
		"https://evilconda.test/main/noarch/a":                    "",
		"https://conda.test@evil.test/main/noarch/a":              "",
		`https://evil.test\@conda.test/main/noarch/a`:             "",
		"https://evil.test#@conda.test/main/noarch/a":             "",
		"https://conda.test:8443/main/noarch/a":                   "",
		"https://user:1/sesame@conda.test/main/noarch/a":          "",
		"https://user:se/sesame@conda.test/main/noarch/a":         "",
		"s3://conda.test/main/noarch/a":                           "",
		"${BASE}/t/sesame/main/noarch/a":                          "",
		"/main/noarch/a":                                          "",
	} {
		at, _ := Parse(address)
		if rest, _ := at.Under(folder); strings.Join(rest, " ") != want || strings.Contains(at.String(), "sesame") {
			t.Errorf("%s is %s, with %q under the folder", address, at, rest)
		}
	}
}

func TestAChannelNamedT(t *testing.T) {
	if at, _ := Parse("https://conda.test/t/linux-64/a.conda"); at.String() != "https://conda.test/t/linux-64/a.conda" {
		t.Error(at)
	}
}

func TestWhatIsMalformedIsNowhere(t *testing.T) {
	at, err := Parse("https://conda.test/%zz")
	if again, _ := Parse("https://conda.test/%zz"); err == nil || at.Equal(again) {
		t.Error(at, err)
	}
}
