package lockfile

import (
	"bytes"
	"errors"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

const explicitMark = "@EXPLICIT"

// lineBreaks are all of Python's, so that no entry can hide in a comment or in another entry.
const lineBreaks = "\n\r\v\f\x1c\x1d\x1e\u0085\u2028\u2029"

func linesOf(content string) []string {
	lines := strings.FieldsFunc(content, func(r rune) bool { return strings.ContainsRune(lineBreaks, r) })
	for i, line := range lines {
		lines[i] = strings.TrimSpace(line)
	}
	return lines
}

func isExplicit(content []byte) bool {
	return bytes.Contains(content, []byte(explicitMark)) && slices.Contains(linesOf(string(content)), explicitMark)
}

// readExplicit also takes the lines before the mark, as conda does.
func (l *Lock) readExplicit(content string) error {
	var asYAML struct{ Packages, Package yaml.Node }
	if yaml.Unmarshal([]byte(content), &asYAML) == nil && (!asYAML.Packages.IsZero() || !asYAML.Package.IsZero()) {
		return errors.New("it is both an explicit list and a YAML lock file")
	}
	for _, line := range linesOf(content) {
		if line == "" || line[0] == '#' || line == explicitMark {
			continue
		}
		address, hash, _ := strings.Cut(line, "#")
		sha256, md5 := strings.TrimPrefix(hash, "sha256:"), ""
		if len(hash) == 32 {
			sha256, md5 = "", hash
		}
		if err := l.add(strings.TrimSpace(address), "", sha256, md5); err != nil {
			return err
		}
	}
	return nil
}
