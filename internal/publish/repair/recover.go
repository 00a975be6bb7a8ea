package repair

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/publish/txn"
	"github.com/tufshard/tufshard/internal/state/auditfile"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/ledger"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
)

// highestVersions holds the highest version of each role, bins included, of each repo.
type highestVersions map[layout.Repo]map[string]int64

func (v highestVersions) raise(path layout.Repo, role string, version int64) {
	if v[path] == nil {
		v[path] = map[string]int64{}
	}
	v[path][role] = max(v[path][role], version)
}

// RecoverOptions are the choices of Recover.
type RecoverOptions struct {
	// RootFile stands in for the repo's root.json.
	RootFile string
	// Since names a saved audit to compare with, and whose versions to stay above.
	Since string
	// Restart names packages that cannot be recovered, and that are to begin again with no records.
	Restart []string
	// Confirm is shown the plan, and must agree before anything changes.
	Confirm func(Recovery) (bool, error)
}

// Recovery says what Recover adopts.
type Recovery struct {
	ChannelID string   `json:"channel_id"`
	Packages  int      `json:"packages"`
	Records   int      `json:"records"`
	Subdirs   []string `json:"subdirs"`
	// HadLedger says whether there was a ledger to compare with.
	HadLedger   bool         `json:"had_ledger"`
	Differences []Difference `json:"differences"`
	// Renewed counts the sub-repos that differ from the ledger in nothing but versions.
	Renewed int `json:"renewed"`
	// Unrecovered are the packages that are left out, and as they are in the tree.
	Unrecovered []string `json:"unrecovered"`
	Adopted     bool     `json:"adopted"`
}

// Difference is a point on which the tree, the ledger and a saved audit disagree.
type Difference struct {
	Repo   layout.Repo `json:"repo"`
	Detail string      `json:"detail"`
}

// Recover rebuilds a lost or outdated ledger from the tree, which it verifies
// from root.json. It is the only way by which the store comes to be trusted.
func Recover(ctx context.Context, dir string, wanted RecoverOptions, options txn.Options) (result Recovery, err error) {
	c, err := config.Load(dir)
	if err != nil {
		return result, err
	}
	root, id, err := readChannelRoot(c, wanted.RootFile)
	if err != nil {
		return result, err
	}
	var since *auditfile.Audit
	if wanted.Since != "" {
		if since, err = auditfile.Read(wanted.Since); err != nil {
			return result, err
		}
		defer since.Close()
		if since.ChannelID != id {
			return result, fault.Input.Errorf("%s is an audit of channel %s, and root.json is of %s", wanted.Since, since.ChannelID, id)
		}
	}
	if options.AbandonUnreadable = true; c.ChannelID != "" && c.ChannelID != id {
		return result, fault.Input.Errorf("the config is of channel %s, and root.json of %s", c.ChannelID, id)
	}
	_, statErr := os.Stat(c.Path(c.Ledger))
	p, err := txn.OpenParts(ctx, c, options, true)
	if err != nil {
		return result, errors.Join(err, errors.New("if the ledger is damaged, move it aside and run recover again"))
	}
	agreed := false
	defer func() {
		err = errors.Join(err, p.Close())
		if !agreed && !strings.Contains(c.Ledger, "://") && errors.Is(statErr, fs.ErrNotExist) {
			err = errors.Join(err, os.Remove(c.Path(c.Ledger)))
		}
	}()
	err = p.Exclusively(ctx, func() error {
		plan, err := planRecovery(ctx, p, id, root, since)
		if err != nil {
			return err
		}
		for _, name := range wanted.Restart {
			if !slices.Contains(plan.unrecovered, name) {
				return fault.Input.Errorf("--restart %.80s: that is not a package which cannot be recovered", name)
			}
		}
		plan.restart = slices.Compact(slices.Sorted(slices.Values(wanted.Restart)))
		plan.unrecovered = slices.DeleteFunc(plan.unrecovered, func(name string) bool { return slices.Contains(plan.restart, name) })
		result = plan.summary()
		yes, err := wanted.Confirm(result)
		if agreed = yes && err == nil; !agreed {
			return err
		}
		if err := plan.adopt(ctx); err != nil {
			return err
		}
		result.Adopted = true
		if len(result.Unrecovered) > 0 {
			err = txn.UnrecoveredError(result.Unrecovered...)
		}
		for _, name := range plan.restart {
			if _, owned := plan.owned[layout.Package(name).AnchorTarget()]; owned {
				err = errors.Join(err, fault.Verification.Errorf("the offline key still anchors %s in its owner's lost files; run 'tufshard owner release %[1]s'", name))
			}
		}
		return errors.Join(err, finishRecovery(ctx, p, plan))
	})
	return result, err
}

func readChannelRoot(c config.Config, file string) (root *role.Role[role.Root], id string, err error) {
	if file == "" {
		file = c.RootFile()
	}
	data, err := text.ReadFile(file, txn.MaxRoleSize)
	if err = fault.Input.Wrap(err); err == nil {
		root, id, err = trust.ParseShipped(data)
	}
	if err != nil {
		return nil, "", fmt.Errorf("%s: %w; give a trusted copy of the channel's root with --root", file, err)
	}
	return root, id, nil
}

func finishRecovery(ctx context.Context, p *txn.Publisher, plan *recoveryPlan) error {
	if len(plan.lostSecrets) > 0 {
		for role := range plan.lostSecrets {
			p.Warnf("a %s secret is revoked or not on this host, so some versions were not advanced; run 'tufshard key rotate %[1]s --revoke'", role)
		}
		return release.FinishIfAble(ctx, p)
	}
	// Where the ledger was newer than the tree, the tree lacks some of its files.
	_, err := ReindexLocked(ctx, p, ReindexOptions{})
	return err
}

// existingChannel returns what the ledger has, or an empty channel of revision 0.
func existingChannel(ctx context.Context, p *txn.Publisher, id string) (*ledger.Channel, error) {
	channel, err := p.Ledger.Channel(ctx)
	if errors.Is(err, ledger.ErrEmpty) {
		return &ledger.Channel{ID: id, Subdirs: map[string]*ledger.Subdir{}}, nil
	}
	if err == nil && channel.ID != id {
		return nil, fault.Input.Errorf("the ledger is of channel %s, and root.json of %s", channel.ID, id)
	}
	return channel, err
}
