package record

import (
	"bytes"
	"fmt"
	"regexp"
	"strings"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/msgpack"
)

// A rule appends a field's normal form, or nothing to leave the field out. The
// rules exist because one field of the wrong type makes a client refuse the
// whole shard or repodata file. An error continues a sentence after the field's name.
type rule func(dst []byte, value msgpack.Value) ([]byte, error)

var requiredFields = [...]string{"name", "version", "build", "build_number"}

func ruleOf(key []byte) (_ rule, required bool) {
	switch string(key) {
	case "name":
		return packageName, true
	case "version":
		return version, true
	case "build":
		return text, true
	case "build_number":
		return count, true
	case "size", "legacy_bz2_size":
		return count, false
	case "depends", "constrains", "flags":
		return textList, false
	case "purls":
		return packageURLs, false
	case "license", "license_family", "subdir", "arch", "platform", "python_site_packages_path":
		return text, false
	case "md5":
		return md5Digest, false
	case "sha256":
		return sha256Digest, false
	case "legacy_bz2_md5":
		return md5Text, false
	case "attestations_sha256":
		return sha256Text, false
	case "timestamp", "indexed_timestamp":
		return timestamp, false
	case "noarch":
		return noarch, false
	case "features":
		return features, false
	case "track_features":
		return textOrList, false
	case "run_exports":
		return runExports, false
	case "extra_depends":
		return namedLists, false
	}
	return unchanged, false
}

func unchanged(dst []byte, value msgpack.Value) ([]byte, error) { return append(dst, value...), nil }

func mustBe(want string, value msgpack.Value) error {
	return fmt.Errorf("must be %s, not %.80s", want, msgpack.AppendJSON(nil, value))
}

func text(dst []byte, value msgpack.Value) ([]byte, error) {
	if value.Kind() != msgpack.String {
		return nil, mustBe("a string", value)
	}
	return append(dst, value...), nil
}

func packageName(dst []byte, value msgpack.Value) ([]byte, error) {
	if name, _, ok := value.CutString(); ok {
		if err := layout.CheckName(string(name)); err != nil {
			return nil, fmt.Errorf("holds an %w", err)
		}
	}
	return text(dst, value)
}

func version(dst []byte, value msgpack.Value) ([]byte, error) {
	if v, _, ok := value.CutString(); ok && !isVersion(v) {
		return nil, mustBe("a conda version", value)
	}
	return text(dst, value)
}

func count(dst []byte, value msgpack.Value) ([]byte, error) {
	if n, ok := value.Int(); !ok || n < 0 {
		return nil, mustBe("a whole number from 0 up", value)
	}
	return append(dst, value...), nil
}

func textList(dst []byte, value msgpack.Value) ([]byte, error) {
	n, rest, ok := value.Open(msgpack.Array)
	for ; ok && n > 0; n-- {
		_, rest, ok = rest.CutString()
	}
	if !ok {
		return nil, mustBe("a list of strings", value)
	}
	return append(dst, value...), nil
}

func packageURLs(dst []byte, value msgpack.Value) ([]byte, error) {
	for item := range value.Items() {
		if !packageURL.Match(item.Bytes()) {
			return nil, mustBe("a list of package URLs such as pkg:pypi/NAME", value)
		}
	}
	return textList(dst, value)
}

var packageURL = regexp.MustCompile(`^pkg:/*[a-zA-Z][a-zA-Z0-9.+-]*/.*[^/]`)

func textOrList(dst []byte, value msgpack.Value) ([]byte, error) {
	if value.Kind() == msgpack.String {
		return append(dst, value...), nil
	}
	return textList(dst, value)
}

// features is one string, with spaces between the names.
func features(dst []byte, value msgpack.Value) ([]byte, error) {
	if _, err := textList(nil, value); err != nil {
		return text(dst, value)
	}
	return msgpack.AppendString(dst, strings.Join(value.Strings(), " ")), nil
}

func namedLists(dst []byte, value msgpack.Value) (_ []byte, err error) {
	n, _, ok := value.Open(msgpack.Map)
	if !ok {
		return nil, mustBe("an object of lists", value)
	}
	dst = msgpack.AppendMap(dst, n)
	for key, list := range value.Members() {
		dst = msgpack.AppendString(dst, key)
		if list.Kind() == msgpack.String {
			dst = append(msgpack.AppendArray(dst, 1), list...)
		} else if dst, err = textList(dst, list); err != nil {
			return nil, mustBe("an object of lists of strings", value)
		}
	}
	return dst, nil
}

// runExports reads a bare list as conda-build does: as weak exports.
func runExports(dst []byte, value msgpack.Value) ([]byte, error) {
	if value.Kind() == msgpack.Array {
		return textList(msgpack.AppendString(msgpack.AppendMap(dst, 1), "weak"), value)
	}
	return namedLists(dst, value)
}

func noarch(dst []byte, value msgpack.Value) ([]byte, error) {
	n, _, isMap := value.Open(msgpack.Map)
	kind := value
	if isMap {
		kind = value.Get("type")
	}
	switch name, _, isText := kind.CutString(); {
	case bytes.EqualFold(name, []byte("python")), isMap && kind == nil && value.Get("python") != nil:
		return msgpack.AppendString(dst, "python"), nil
	case bytes.EqualFold(name, []byte("generic")), kind.Bool(), n > 0 && kind == nil:
		return msgpack.AppendString(dst, "generic"), nil
	case isText && len(name) == 0, kind.Kind() == msgpack.Bool, kind == nil:
		return dst, nil
	}
	return nil, mustBe(`"python" or "generic"`, value)
}

// Clients read a timestamp up to lastSecond as seconds, and above it as
// milliseconds. rattler refuses a time after lastTime, late in the year 9999.
const (
	lastSecond = 253402300799
	lastTime   = 253402207200
)

// Milliseconds reads a timestamp as clients do.
func Milliseconds(value msgpack.Value) (int64, bool) {
	n, ok := value.Int()
	if n <= lastSecond {
		n *= 1000
	}
	return n, ok && n > 0
}

func timestamp(dst []byte, value msgpack.Value) ([]byte, error) {
	n, ok := value.Int()
	if f, isFloat := value.Float(); isFloat && f >= 0 && f <= lastTime*1000 {
		if f <= lastSecond && f*1000 > lastSecond+1 {
			f *= 1000
		}
		n, ok = int64(f), true
	}
	if !ok || n < 0 || n > lastTime*1000 || n > lastTime && n <= lastSecond {
		return nil, mustBe("seconds or milliseconds since 1970", value)
	}
	return msgpack.AppendInt(dst, n), nil
}
