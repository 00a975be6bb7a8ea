package client

import (
	"context"
	"slices"
	"time"

	"github.com/theupdateframework/go-tuf/v2/metadata"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/repodata"
	"github.com/tufshard/tufshard/internal/reader/channel"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Result is a verified closure.
type Result struct {
	Subdir string
	// Channels are the channels' URLs without credentials, in order of priority.
	Channels []string
	// Packages is sorted by name, then by the priority of the channel.
	Packages []Package
	// Absent lists the dependencies that no channel has in Subdir or noarch.
	Absent []string

	views  views
	joined map[string]channel.Joined
}

// Package is what one channel has of one name.
type Package struct {
	Name    string
	Channel string
	// Owned says that the channel's offline key vouches for the package's own keys.
	Owned bool
	// AnchorReplaced says that the channel has replaced the package's keys since it was last fetched.
	AnchorReplaced bool
	// Shards has that of the subdir, that of noarch, or both.
	Shards []Shard

	repo *channel.Repo
}

// Shard is a package's verified records in one subdir. They stay compressed until Decode.
type Shard struct {
	Subdir string
	// SHA256 is the hash of the compressed file.
	SHA256 [32]byte
	// Records counts the records.
	Records int
	// BaseURL followed by a record's escaped file name is the URL of its archive.
	BaseURL string

	file []byte
	// strays are the records' file names that are not named after the package.
	strays []string
	// unhashed are the files whose records have no SHA-256.
	unhashed []string
}

// Decode returns the records.
func (s Shard) Decode() (shard.Shard, error) { return shard.Decode(s.file) }

func fetchShard(ctx context.Context, repo *channel.Repo, subdir string) (Shard, error) {
	records, file, err := repo.View.Shard(ctx, repo, subdir)
	if err != nil {
		return Shard{}, err
	}
	sum, err := role.SHA256Of(repo.Targets.Signed.Targets[layout.ShardTarget(subdir)])
	return Shard{
		Subdir: subdir, SHA256: sum, Records: len(records.Records), BaseURL: repo.View.ArchiveBase(subdir),
		file: file, strays: straysIn(records), unhashed: repodata.Unhashed(records),
	}, err
}

// Link is one signed role on the way from a channel's root to a shard.
type Link struct {
	// Repo is "top" or "packages/NAME".
	Repo    string    `json:"repo"`
	Role    string    `json:"role"`
	Version int64     `json:"version"`
	Expires time.Time `json:"expires"`
	// KeyIDs are the role's keys that have a signature on it, of which Threshold had to verify.
	KeyIDs    []string `json:"key_ids"`
	Threshold int      `json:"threshold"`
}

// Chain returns the roles that vouch for the package's shards, from the channel's root on.
func (p Package) Chain() []Link {
	if p.repo == nil {
		return nil
	}
	top, listing := p.repo.View.Top, p.repo.Listing
	chain := linksOf(top)
	if authority, delegated := trust.AuthorityOf(top.Targets.Signed, listing.Name); delegated {
		chain = append(chain, link(layout.Top, listing.Name, listing.Role, authority))
	}
	if anchor, err := role.Decode[role.Root](p.repo.Anchor); err == nil && anchor.Version != p.repo.Root.Version {
		chain = append(chain, link(p.repo.Path, "anchor", anchor, role.AuthorityOf(anchor.Signed, metadata.ROOT)))
	}
	return append(chain, linksOf(p.repo)...)
}

func linksOf(r *channel.Repo) []Link {
	of := func(name string) role.Authority { return role.AuthorityOf(r.Root.Signed, name) }
	return []Link{
		link(r.Path, metadata.ROOT, r.Root, of(metadata.ROOT)),
		link(r.Path, metadata.TIMESTAMP, r.Timestamp, of(metadata.TIMESTAMP)),
		link(r.Path, metadata.SNAPSHOT, r.Snapshot, of(metadata.SNAPSHOT)),
		link(r.Path, metadata.TARGETS, r.Targets, of(metadata.TARGETS)),
	}
}

func link[T metadata.Roles](repo layout.Repo, name string, role *role.Role[T], authority role.Authority) Link {
	l := Link{Repo: string(repo), Role: name, Version: role.Version, Expires: role.Expires.UTC(), Threshold: authority.Threshold}
	for _, signature := range role.Signatures {
		if slices.Contains(authority.KeyIDs, signature.KeyID) {
			l.KeyIDs = append(l.KeyIDs, signature.KeyID)
		}
	}
	return l
}
