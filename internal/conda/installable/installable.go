// Package installable is the one rule for what conda clients can take, beyond the
// types of a record's fields. The publisher applies it to what is new, and the
// audit to what is there. Readers do not, so that older channels still open.
//
// [Breaking] finds what makes a client refuse other records too, and [Doubtful] what
// harms only its own record. [Tidy] mends what it can, and [Strays] decides between packages.
package installable

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/msgpack"
	"github.com/tufshard/tufshard/internal/codec/record"
	"github.com/tufshard/tufshard/internal/conda/matchspec"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Flaw is what is wrong with a file's record.
type Flaw struct{ File, Cause string }

func (f Flaw) String() string { return fmt.Sprintf("%.230q: %s", f.File, f.Cause) }

// Summary names the first flaw, and counts the others.
func Summary(flaws []Flaw) string {
	if len(flaws) == 1 {
		return flaws[0].String()
	}
	return fmt.Sprintf("%s (and %d more of its records have flaws)", flaws[0], len(flaws)-1)
}

// CondaShardLimit is the largest decoded shard that conda reads. Real channels have larger ones.
const CondaShardLimit = 16 << 20

const wheel = ".whl"

var extensions = []string{record.Conda, record.TarBz2, wheel}

// CheckFileName refuses a name that rattler cannot parse. One such name, of a record
// or in removed, makes it refuse the whole shard and the whole repodata.json.
func CheckFileName(file string) error {
	for _, extension := range extensions {
		// It reads no key that JSON escapes.
		if stem, ok := strings.CutSuffix(file, extension); ok && strings.Count(stem, "-") >= 2 && !strings.Contains(stem, `"`) {
			return nil
		}
	}
	return errors.New("rattler refuses a whole listing for such a file name; it must be NAME-VERSION-BUILD with .conda, .tar.bz2 or .whl in lower case, and no quotation mark")
}

// Check refuses a record that makes rattler refuse its whole listing.
func Check(r record.Record) error {
	switch extension := "." + r.Place().Extension; {
	case extension != "." && !slices.Contains(extensions, extension):
		return errors.New("rattler refuses a whole shard for an extension other than .conda, .tar.bz2 or .whl in lower case")
	case extension == wheel:
		address, _, isText := r.Fields().Get("url").CutString()
		if !isText || bytes.Contains(address, []byte("://")) && !isPlainURL(string(address)) {
			return errors.New("rattler refuses a whole listing for a wheel without a valid url")
		}
	}
	return CheckFileName(r.FileName())
}

func isPlainURL(address string) bool {
	parsed, err := url.Parse(address)
	if err != nil || parsed.Scheme == "" || parsed.Hostname() == "" && parsed.Scheme != "file" {
		return false
	}
	_, err = strconv.ParseUint(cmp.Or(parsed.Port(), "0"), 10, 16)
	return err == nil
}

// Breaking applies Check and CheckFileName to a shard.
func Breaking(s shard.Shard) (flaws []Flaw) {
	for _, r := range s.Records {
		if err := Check(record.Record(r)); err != nil {
			flaws = append(flaws, Flaw{r.FileName(), err.Error()})
		}
	}
	for _, file := range s.Removed {
		if err := CheckFileName(file); err != nil {
			flaws = append(flaws, Flaw{file, `in "removed": ` + err.Error()})
		}
	}
	return flaws
}

// Doubtful returns the first flaw of each record that some clients cannot install.
func Doubtful(s shard.Shard) (flaws []Flaw) {
	parsable := map[string]bool{}
	for _, r := range s.Records {
		if cause := doubtOf(record.Record(r), parsable); cause != "" {
			flaws = append(flaws, Flaw{r.FileName(), cause})
		}
	}
	return flaws
}

func doubtOf(r record.Record, parsable map[string]bool) (cause string) {
	var build, version []byte
	for key, value := range r.Fields().Members() {
		switch string(key) {
		case "build":
			build = value.Bytes()
		case "version":
			version = value.Bytes()
		case "schema_version":
			if needsV3(r, value) {
				cause = "it has schema_version 3, and is listed where older clients read it"
			}
		case "depends", "constrains":
			cause = cmp.Or(cause, doubtOfSpecs(value, parsable))
		case "extra_depends":
			for _, group := range value.Members() {
				cause = cmp.Or(cause, doubtOfSpecs(group, parsable))
			}
		}
	}
	if file := r.FileName(); cause == "" && layout.IsArchive(file) {
		if stem := string(r.Name()) + "-" + string(version) + "-" + string(build); !strings.EqualFold(layout.Stem(file), stem) {
			return fmt.Sprintf("its record says that it is %.230q, so some clients will not find or install it; was it renamed?", stem)
		}
	}
	return cause
}

func doubtOfSpecs(list msgpack.Value, parsable map[string]bool) string {
	n, rest, _ := list.Open(msgpack.Array)
	for range n {
		var spec []byte
		if spec, rest, _ = rest.CutString(); parsable[string(spec)] {
			continue
		}
		if !isParsable(string(spec)) {
			return fmt.Sprintf("its dependency %.100q cannot be parsed, so rattler cannot install it", spec)
		}
		parsable[string(spec)] = true
	}
	return ""
}

func isParsable(text string) bool {
	spec, err := matchspec.Parse(text)
	if err != nil || strings.TrimLeftFunc(text, unicode.IsSpace) != text {
		return false
	}
	_, exact := spec.Name()
	return exact
}
