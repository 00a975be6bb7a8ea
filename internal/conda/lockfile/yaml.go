package lockfile

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/tufshard/tufshard/internal/conda/location"
)

var errUnknownKind = errors.New("it is no pixi.lock, conda-lock.yml or list with an " + explicitMark + " line")

// document has the members of both pixi.lock and conda-lock.yml, so that one file cannot pass as the one and be used as the other.
type document struct {
	Version      int
	Environments map[string]struct {
		Packages map[string][]struct{ Conda string }
	}
	Packages *[]pixiPackage
	Package  *[]condaLockPackage
}

type pixiPackage struct {
	Kind, URL         string // versions 4 and 5
	Conda, PyPI       string
	CondaSource       string `yaml:"conda_source"`
	Name, SHA256, MD5 string
}

type condaLockPackage struct {
	Manager, Name, URL string
	Hash               struct{ SHA256, MD5 string }
}

func (l *Lock) readYAML(content []byte) error {
	doc, err := decode(content)
	switch {
	case err != nil:
		return err
	case doc.Packages == nil && doc.Package == nil:
		return errUnknownKind
	case doc.Packages != nil && (doc.Version < 4 || doc.Version > 7), doc.Packages == nil && doc.Version != 1:
		return fmt.Errorf("it has version %d, and tufshard reads pixi.lock 4 to 7 and conda-lock.yml 1", doc.Version)
	}
	if doc.Packages != nil {
		err = l.addPixi(doc)
	}
	if doc.Package != nil && err == nil {
		err = l.addCondaLock(*doc.Package)
	}
	return err
}

// yamlLine finds the place in a parser's error, whose other text may quote a token.
var yamlLine = regexp.MustCompile(`line \d+`)

func decode(content []byte) (doc document, _ error) {
	decoder := yaml.NewDecoder(bytes.NewReader(content))
	var root, second yaml.Node
	err := decoder.Decode(&root)
	switch {
	case errors.Is(err, io.EOF), err == nil && root.Content[0].Kind != yaml.MappingNode:
		return doc, errUnknownKind
	case err == nil && (has(&root, isAmbiguous) || !errors.Is(decoder.Decode(&second), io.EOF)):
		return doc, errors.New("it has a tag, a merge key (<<) or a second document, which installers read in different ways")
	case err == nil:
		err = root.Decode(&doc)
	}
	if err != nil {
		return doc, fmt.Errorf("it is damaged at %s, or %w", cmp.Or(yamlLine.FindString(err.Error()), "an unknown line"), errUnknownKind)
	}
	// conda-lock writes its values into an explicit list, where a second line is a second package.
	if doc.Package != nil && has(&root, func(node *yaml.Node) bool { return strings.ContainsAny(node.Value, lineBreaks) }) {
		return doc, errors.New("one of its values has a line break")
	}
	return doc, nil
}

func has(node *yaml.Node, wanted func(*yaml.Node) bool) bool {
	return wanted(node) || slices.ContainsFunc(node.Content, func(child *yaml.Node) bool { return has(child, wanted) })
}

func isAmbiguous(node *yaml.Node) bool {
	return node.Tag == "!!merge" || node.Style&yaml.TaggedStyle != 0
}

func (l *Lock) addPixi(doc document) error {
	listed := map[string]bool{"": true}
	for i, p := range *doc.Packages {
		address, isPyPI := p.Conda, p.PyPI != ""
		if doc.Version < 6 {
			if address, isPyPI = "", p.Kind == "pypi"; p.Kind == "conda" {
				address = p.URL
			}
		}
		listed[address] = true
		switch {
		case address == "" && isPyPI:
			l.PyPI++
		case address == "" && p.CondaSource != "", address != "" && doc.Version == 6 && isSource(address):
			l.Source++
		case address == "":
			return fmt.Errorf("package %d is of no known kind", i+1)
		default:
			if err := l.add(address, p.Name, p.SHA256, p.MD5); err != nil {
				return err
			}
		}
	}
	// conda's own reader takes the first package of a URL, whatever its kind.
	if slices.ContainsFunc(*doc.Packages, func(p pixiPackage) bool { return p.Conda == "" && p.PyPI != "" && listed[p.PyPI] }) {
		return errors.New("it lists one URL as both a conda and a PyPI package")
	}
	for name, environment := range doc.Environments {
		for platform, used := range environment.Packages {
			if slices.ContainsFunc(used, func(p struct{ Conda string }) bool { return !listed[p.Conda] }) {
				return fmt.Errorf("the environment %.80q needs a package for %.40q that is not under packages; the file may be cut short", name, platform)
			}
		}
	}
	return nil
}

var archiveEnding = regexp.MustCompile(`(?i)\.(conda|tar\.bz2|whl)([?#/\\]|$)`)

// isSource is for version 6, where only the lack of an archive's name marks a source.
func isSource(address string) bool {
	at, err := location.Parse(address)
	return err == nil && isPlain(address) && !archiveEnding.MatchString(address) && !archiveEnding.MatchString(at.File())
}

func (l *Lock) addCondaLock(packages []condaLockPackage) error {
	for i, p := range packages {
		switch p.Manager {
		case "pip":
			l.PyPI++
		case "conda":
			if err := l.add(p.URL, p.Name, p.Hash.SHA256, p.Hash.MD5); err != nil {
				return err
			}
			l.Entries[len(l.Entries)-1].ByMD5 = true
		default:
			return fmt.Errorf("package %d has neither conda nor pip as its manager", i+1)
		}
	}
	return nil
}
