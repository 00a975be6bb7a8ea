// Package owner is the owner's side of an owned package, and the two files
// that pass between owner and operator.
//
// The operator writes a [Handover]. From it [Folder.Init] makes keys and a
// first [Submission], which the operator claims. Each [Folder.Sign] then makes
// another. A submission holds the package's whole signed state, so any may be
// skipped or sent twice.
package owner

import (
	"errors"
	"fmt"
	"strings"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// format is the version of handovers, submissions and an owner's folder.
const format = 1

// Release is a package's roots, targets and shards, as files hold them.
type Release struct {
	// Roots is in rising order.
	Roots   []string `json:"roots"`
	Targets string   `json:"targets"`
	// Files are the shards and sources that Targets lists.
	Files [][]byte `json:"files"`
	// Base is the version of the targets that the owner took over, if any.
	Base int64 `json:"base"`
}

// Roles is a release whose roles are well formed and of one package. Nothing is verified.
type Roles struct {
	Name    string
	Roots   []strict.Root
	Targets strict.Targets
	Base    int64
	files   [][]byte
}

// Read parses the roles.
func (r Release) Read() (*Roles, error) {
	if len(r.Roots) == 0 || len(r.Roots) > trust.MaxNewRoots {
		return nil, fmt.Errorf("it must have 1 to %d roots", trust.MaxNewRoots)
	}
	targets, err := strict.ReadTargets([]byte(r.Targets))
	if err != nil {
		return nil, err
	}
	roles := &Roles{Targets: targets, Base: r.Base, files: r.Files}
	if roles.Name, err = packageOf(targets.Repo); err != nil {
		return nil, err
	}
	for i, raw := range r.Roots {
		root, err := strict.ReadRoot([]byte(raw))
		switch {
		case err != nil:
			return nil, err
		case root.Repo != targets.Repo:
			return nil, fmt.Errorf("root %d is of %.200q, and the targets of %q", root.Version, root.Repo, targets.Repo)
		case i > 0 && root.Version != roles.Root().Version+1:
			return nil, errors.New("its roots are not consecutive")
		}
		roles.Roots = append(roles.Roots, root)
	}
	return roles, nil
}

func packageOf(repo string) (string, error) {
	_, path, _ := strings.Cut(repo, "/")
	name, ok := layout.Repo(path).PackageName()
	if !ok {
		return "", fmt.Errorf("%.200q is not the repo of a package", repo)
	}
	return name, layout.CheckName(name)
}

// Root returns the newest root.
func (r *Roles) Root() strict.Root { return r.Roots[len(r.Roots)-1] }

// Release reverses Read.
func (r *Roles) Release() Release {
	release := Release{Targets: string(r.Targets.Raw), Files: r.files, Base: r.Base}
	for _, root := range r.Roots {
		release.Roots = append(release.Roots, string(root.Raw))
	}
	return release
}
