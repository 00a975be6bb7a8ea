package matchspec

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/base/fault"
)

func mustParse(t *testing.T, text string) *Spec {
	t.Helper()
	spec, err := Parse(text)
	if err != nil {
		t.Fatal(err)
	}
	return spec
}

func TestVersionSpecifiers(t *testing.T) {
	for _, test := range []struct{ specs, yes, no string }{
		{`p=1.8;p =1.8;p 1.8.*;p 1.8*;p 1.8.* *;p=1.8.*=*;p =1.8 *;p ==1.8.* *;p 1.8.*.*;p[version=1.8.*];p 2[version="=1.8"]`, "1.8 1.8.0 1.8.5 1.8a1", "1.80 1.9 1 1!1.8"},
		{`p 1.8;p 1.8 *;p==1.8;p=1.8=*;p==1.8=*;p ==1.8 *;p[version=1.8];  p   1.8  # why`, "1.8 1.8.0", "1.8.5 1.8a1"},
		{`p>=1,<2|3;p >= 1 , < 2 | 3;p (>=1,<2)|3;p[version='3|>=1,<2']`, "1 1.9 2a 3", "0.9 2 3.1"},
		{`p >1,(<2|3)`, "1.1 3", "1 2"},
		{`p <=2;p <=2.*`, "2.0 1", "2.0.1"},
		{`p !=1.8`, "1.8.1 1.9", "1.8.0"},
		{`p !=1.8.*`, "1.9", "1.8 1.8.1"},
		{`p ~=0.5.3`, "0.5.3 0.5.10", "0.5.2 0.6"},
		{`p 1.*.3;p ^1\..*\.3$;p ^1[.][0-9.]+[.]3$;p[version='^1\..*\.3$']`, "1.2.3 1.2.2.3", "1.2.4 2.2.3"},
		{`p !=1.*.3`, "1.2.4", "1.2.3"},
		{`p *+*`, "1+a", "1"},
		{`p;p *;p *.*;p=*;p[];P;p[name=q];ns::p[channel=*];::p`, "1 0a", ""},
	} {
		for text := range strings.SplitSeq(test.specs, ";") {
			spec := mustParse(t, text)
			for versions, want := range map[string]bool{test.yes: true, test.no: false} {
				for version := range strings.FieldsSeq(versions) {
					if spec.Matches(&Package{Name: "p", Version: version, Build: "b"}) != want {
						t.Errorf("%q against %s is not %v", text, version, want)
					}
				}
			}
		}
	}
}

var sample = Package{
	Name: "py-thing", Version: "1!2.0", Build: "py312h1_3", BuildNumber: 3, Channel: "https://example.org/conda-forge/",
	Subdir: "linux-64", FileName: "f.conda", URL: "https://example.org/f.conda", MD5: "ab12", SHA256: "cd34", Size: 10, Timestamp: 17,
	License: `MIT AND "Zlib"`, LicenseFamily: "MIT", Noarch: "python", Features: "old", TrackFeatures: "debug",
	PythonSitePackagesPath: "lib/site", Flags: []string{"cuda", "blas:mkl"},
}

func TestFields(t *testing.T) {
	for yes, no := range map[string]string{
		"py-*":                                            "*-py",
		"*y*thi*g":                                        "py-thing*g",
		"^PY-[a-z]+$ >=1":                                 "^thing$",
		"py-thing * PY312*":                               "py-thing * py312",
		"py-thing=1!2=py312h1_3":                          "py-thing=1!2=py311*",
		"py-thing * ^py3[0-9]+h.*$":                       "py-thing * ^py2.*$",
		"* * nope[build=*_3]":                             "* * *_3[build=nope]",
		"*[build_number=3]":                               "*[build_number=4]",
		"*[build_number='>=3']":                           "*[build_number='<3']",
		"conda-forge::py-thing":                           "forge::py-thing",
		"*/linux-64:ns:py-thing":                          "conda-forge/noarch::py-thing",
		"https://example.org/conda-*::*":                  "https://example.com/conda-forge::*",
		"*[channel=conda-forge/linux-64]":                 "*[subdir=noarch]",
		`*[license="mit and \"zlib\""]`:                   "*[license=MIT]",
		"*[md5=AB12 sha256=cd34]":                         "*[md5=ab12, sha256=ab12]",
		"*[size=10,timestamp=1*]":                         "*[size=1]",
		"*[fn=f.conda,url=*/f.conda]":                     "*[fn=g.conda]",
		"*[noarch=python,features=old]":                   "*[track_features=old]",
		"*[license_family=MIT]":                           "*[python_site_packages_path=lib]",
		`*[flags=["cuda", 'blas:*']]`:                     "*[flags=[cuda, debug]]",
		"*[flags=cuda, extras=[a, ' b ']]":                "*[flags=blas]",
		`*[when="(a>=3 or b[version='1|2']) and __unix"]`: `q[when=__win]`,
		"https://example.org/conda-forge/linux-64/py-thing-1%212.0-py312h1_3.conda": "https://example.org/conda-forge/noarch/py-thing-1!2.0-py312h1_3.conda",
	} {
		if !mustParse(t, yes).Matches(&sample) || mustParse(t, no).Matches(&sample) {
			t.Errorf("want a match for %q and none for %q", yes, no)
		}
	}
}

func TestNameAndSubdir(t *testing.T) {
	for text, want := range map[string]string{"c/win-64::NumPy>1": "numpy true win-64 true", "num*[subdir=win-*]": "num* false  false"} {
		name, exact := mustParse(t, text).Name()
		subdir, one := mustParse(t, text).Subdir()
		if got := fmt.Sprintf("%s %v %s %v", name, exact, subdir, one); got != want {
			t.Errorf("%q gives %q", text, got)
		}
	}
}

// malformed has a § before the place that the error must point at.
var malformed = []string{
	"§", "§>=1", "§[version=1]", "p§/q", "p§é", "p >=§", "p §=>1", "p >=1,§", "p 1.§.2", "p 1§$", "p §(1|2", "p 1§)", "p >=1 §<2", "p 1 b§ c", "p=1=§",
	"p >1.§*.2", "p 1.*.§%", "p §x!1", "c§:p", "§^p", "§^p($", "p §^1", "p <§*", "p§[version=1", "p[§colour=red]", "p[build§]", "p[build=§]", "p[build=§'a]",
	"p[build=a,§build=b]", "p[version=>1,§<2]", "p[version='1 §2']", "p[build=a]§x", "p[build='a'§b]", "p[build_number='>§x']", "p[extras=§Big]", "p[flags=[a,§b:c:d]]",
	`p[when="a and §"]`, `p[when="§(a"]`, `p[when="a§)"]`, `p[when="a[§when=b]"]`, "https://example.org/noarch/§p.conda", "p\n§\x1b[2J",
	"p " + strings.Repeat("(", maxDepth) + "§(1", `p[when="` + strings.Repeat("(", maxDepth) + `§(a"]`, strings.Repeat("p", maxLength) + "§p",
}

func TestErrorsPointAtThePlace(t *testing.T) {
	for _, marked := range malformed {
		before, after, _ := strings.Cut(marked, "§")
		_, err := Parse(before + after)
		if !errors.Is(err, fault.Input) || !strings.Contains(err.Error(), fmt.Sprintf("column %d:", len(before)+1)) {
			t.Errorf("%.80q: %v", marked, err)
		}
	}
	_, err := Parse("p\t>=1,\x1b")
	if want := "malformed spec at column 7: unexpected '\\x1b' in a version\n  p\\t>=1,\\x1b\n         ^"; err.Error() != want {
		t.Errorf("got %s\nwant %s", err, want)
	}
}

func TestOverlaps(t *testing.T) {
	for _, test := range []struct{ spec, yes, no string }{
		{"s <3", "s;s >=1.1.1,<1.1.2a;s 1.1.*;s <1;s >2;s !=0;s 1.*.3;s 4|2;* 1", "t;s >=3.0.1,<4.0a0;s 3.*;s >3"},
		{"s 3.12.*", "s >=3.9;s >=3.12.0rc3,<3.13.0a0;s >3.12;s ~=3.1;s !=3.12", "s >=3.11,<3.12.0a0;s <3.12;s !=3.12.*;s 3.1"},
		{"s 3.*", "s !=3.0.*,!=3.1.*,<3.3", "s !=3.0.*,!=3.1.*,>=3,<3.2"},
		{"s * *_cp312", "s 1 a_cp312;s * a*;s * *312;s * ^.*$", "s * *_cp311;s 1 b"},
		{"s * cpu*", "s * c*x", "s * cuda*"},
		{"s[build_number='>2']", "s[build_number='<4']", "s[build_number='<2']"},
	} {
		for others, want := range map[string]bool{test.yes: true, test.no: false} {
			for other := range strings.SplitSeq(others, ";") {
				a, b := mustParse(t, test.spec), mustParse(t, other)
				if a.Overlaps(b) != want || b.Overlaps(a) != want {
					t.Errorf("the overlap of %q and %q is not %v", a, b, want)
				}
			}
		}
	}
}

func TestOverlapsAgreesWithTryingEveryVersion(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	clause := func() string {
		forms := []string{"V", "V.*", "!=V", "!=V.*", "<V", "<=V", ">V", ">=V", "~=V"}
		return strings.Replace(forms[random.IntN(len(forms))], "V", []string{"1", "1.0", "1.1", "1.2", "2", "2.1"}[random.IntN(6)], 1)
	}
	var versions []Version
	for i := range 4 * 4 * 2 {
		versions = append(versions, VersionOf(fmt.Sprintf("%d.%d.%d", i/8, i/2%4, i%2)))
	}
	for range 3000 {
		a, b := mustParse(t, "p "+clause()+","+clause()), mustParse(t, "p "+clause()+"|"+clause()+","+clause())
		want := slices.ContainsFunc(versions, func(v Version) bool { return a.MatchesVersion(v) && b.MatchesVersion(v) })
		if a.Overlaps(b) != want {
			t.Fatalf("the overlap of %q and %q is not %v", a, b, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, marked := range malformed {
		f.Add(strings.Replace(marked, "§", "", 1), "1.0")
	}
	f.Add(`c/noarch::p* ~=1.2,!=1.3.*|(>2+a) b*[flags=[a],when="q or r"]`, "1!2.0a_+b")
	f.Fuzz(func(t *testing.T, text, version string) {
		if v := VersionOf(version); v.Compare(VersionOf(text)) != -VersionOf(text).Compare(v) {
			t.Errorf("%q and %q have no order", version, text)
		}
		spec, err := Parse(text)
		if err != nil {
			if !errors.Is(err, fault.Input) || !strings.HasSuffix(err.Error(), "^") {
				t.Fatalf("unclear error: %v", err)
			}
			return
		}
		p := sample
		p.Version = version
		if spec.Matches(&p) && !spec.MatchesVersion(VersionOf(version)) {
			t.Errorf("%q matches %q in whole but not in part", text, version)
		}
		if other := mustParse(t, "* >1,!=2.*"); spec.Overlaps(other) != other.Overlaps(spec) {
			t.Errorf("%q overlaps one way only", text)
		}
	})
}
