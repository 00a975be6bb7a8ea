// Package matchspec selects conda packages by the MatchSpec language of CEP 29,
// with the keys of CEP 43 to 45, and orders their versions by CEP 33.
// Begin with Parse and Spec.Matches. Syntax errors are of kind fault.Input.
package matchspec

import (
	"slices"
	"strconv"
	"strings"
)

// Spec is a parsed MatchSpec. It is safe for concurrent use.
type Spec struct {
	text    string
	name    pattern
	version *constraint // nil accepts everything
	// buildNumber is a comparison such as ">=2"; any other form is among fields.
	buildNumber *constraint
	channel     *pattern
	fields      []fieldPattern
	flags       []pattern
}

type fieldPattern struct {
	key     string
	value   func(*Package) string
	pattern pattern
}

// Package is what a spec can ask of a record. Fields that it lacks are zero.
type Package struct {
	Name, Version, Build   string
	BuildNumber            uint64
	Channel                string // the channel's URL or folder
	Subdir, FileName, URL  string
	MD5, SHA256            string // in hex
	Size, Timestamp        uint64
	License, LicenseFamily string
	Noarch                 string
	Features               string
	TrackFeatures          string
	PythonSitePackagesPath string
	Flags                  []string
}

// fieldValues are the keys that are matched as strings.
var fieldValues = map[string]func(*Package) string{
	"build":                     func(p *Package) string { return p.Build },
	"build_number":              func(p *Package) string { return strconv.FormatUint(p.BuildNumber, 10) },
	"features":                  func(p *Package) string { return p.Features },
	"fn":                        func(p *Package) string { return p.FileName },
	"license":                   func(p *Package) string { return p.License },
	"license_family":            func(p *Package) string { return p.LicenseFamily },
	"md5":                       func(p *Package) string { return p.MD5 },
	"noarch":                    func(p *Package) string { return p.Noarch },
	"python_site_packages_path": func(p *Package) string { return p.PythonSitePackagesPath },
	"sha256":                    func(p *Package) string { return p.SHA256 },
	"size":                      func(p *Package) string { return strconv.FormatUint(p.Size, 10) },
	"subdir":                    func(p *Package) string { return p.Subdir },
	"timestamp":                 func(p *Package) string { return strconv.FormatUint(p.Timestamp, 10) },
	"track_features":            func(p *Package) string { return p.TrackFeatures },
	"url":                       func(p *Package) string { return p.URL },
}

// String returns the spec as it was written.
func (s *Spec) String() string { return s.text }

// Name returns the name, in lower case, and whether it is exact: neither a
// glob nor a regular expression.
func (s *Spec) Name() (name string, exact bool) { return s.name.text, s.name.isLiteral() }

// Subdir returns the subdir, if the spec names exactly one.
func (s *Spec) Subdir() (string, bool) {
	for _, field := range s.fields {
		if field.key == "subdir" && field.pattern.isLiteral() {
			return field.pattern.text, true
		}
	}
	return "", false
}

// Subdirs returns those of all that the spec allows, and whether it limits them.
func (s *Spec) Subdirs(all []string) (allowed []string, limited bool) {
	for _, field := range s.fields {
		if field.key == "subdir" {
			return slices.DeleteFunc(slices.Clone(all), func(subdir string) bool { return !field.pattern.matches(subdir) }), true
		}
	}
	return all, false
}

// MatchesName looks at the name alone.
func (s *Spec) MatchesName(name string) bool { return s.name.matches(name) }

// MatchesVersion looks at the version alone.
func (s *Spec) MatchesVersion(version Version) bool {
	return s.version == nil || s.version.matches(version)
}

// NeedsFields reports whether Matches looks at more than the name and the version.
func (s *Spec) NeedsFields() bool {
	return s.channel != nil || s.buildNumber != nil || len(s.fields)+len(s.flags) > 0
}

// Matches reports whether the spec selects a package. The keys "when" and
// "extras" say how to install a package, not which, so they exclude none.
func (s *Spec) Matches(p *Package) bool {
	if !s.MatchesName(p.Name) || s.channel != nil && !matchesChannel(*s.channel, p.Channel) {
		return false
	}
	for i := range s.fields {
		if !s.fields[i].pattern.matches(s.fields[i].value(p)) {
			return false
		}
	}
	for _, flag := range s.flags {
		if !slices.ContainsFunc(p.Flags, flag.matches) {
			return false
		}
	}
	if s.buildNumber != nil && !s.buildNumber.matches(VersionOf(strconv.FormatUint(p.BuildNumber, 10))) {
		return false
	}
	return s.version == nil || s.version.matches(VersionOf(p.Version))
}

// matchesChannel takes a channel's name to be the end of its URL or folder,
// since no default host is there to make a URL of the name.
func matchesChannel(want pattern, channel string) bool {
	rest := strings.TrimRight(strings.ReplaceAll(channel, `\`, "/"), "/")
	for more := true; more; _, rest, more = strings.Cut(rest, "/") {
		if want.matches(rest) {
			return true
		}
	}
	return false
}

// set matches a string field, replacing what was said of it before.
func (s *Spec) set(key string, value span) *flaw {
	p, flaw := parsePattern(value)
	s.fields = slices.DeleteFunc(s.fields, func(f fieldPattern) bool { return f.key == key })
	s.fields = append(s.fields, fieldPattern{key, fieldValues[key], p})
	return flaw
}
