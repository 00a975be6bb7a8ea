// Package layout gives every path of the published tree, as pure functions.
// Paths are slash-separated, relative to the channel, and not URL-escaped.
package layout

import (
	"encoding/hex"
	"path"
	"strconv"
	"strings"
	"time"
)

// Format is the version of the published tree.
const Format = 1

// Noarch is the subdir that every channel has.
const Noarch = "noarch"

// TUFDir holds every TUF repo. Top-level targets are relative to it.
const TUFDir = "tuf"

// DescriptionTarget is the top-level target that describes the channel.
const DescriptionTarget = "channel.json"

// FrontPage is the one web page in a tree. No client reads it.
const FrontPage = "index.html"

// Notices is the operator's messages (CEP 6). The catalog holds a signed copy.
const Notices = "notices.json"

// Channeldata is the unsigned summary of every package, in conda-index's form.
const Channeldata = "channeldata.json"

// Repo is the path of a TUF repo under TUFDir.
type Repo string

// The two repos that are not packages.
const (
	Top     Repo = "top"
	Catalog Repo = "catalog"
)

const packagesPrefix = "packages/"

// Package returns the sub-repo of a package name.
func Package(name string) Repo { return Repo(packagesPrefix + name) }

// PackageName reverses Package.
func (r Repo) PackageName() (string, bool) { return strings.CutPrefix(string(r), packagesPrefix) }

// Name is what every signed role of the repo calls it.
func (r Repo) Name(channelID string) string { return channelID + "/" + string(r) }

// Dir is the repo's folder.
func (r Repo) Dir() string { return TUFDir + "/" + string(r) }

// Role is one version of a role other than the timestamp.
func (r Repo) Role(role string, version int64) string {
	return r.Dir() + "/" + strconv.FormatInt(version, 10) + "." + role + ".json"
}

// Timestamp is the repo's one mutable TUF file.
func (r Repo) Timestamp() string { return r.Dir() + "/timestamp.json" }

// Bundle holds the repo's current roles in one file.
func (r Repo) Bundle() string { return r.Dir() + "/bundle.msgpack.zst" }

// Hints is the unsigned list of a package's dependency closure.
func (r Repo) Hints() string { return r.Dir() + "/hints.msgpack.zst" }

// AnchorTarget is the top-level target that holds a sub-repo's initial root.
func (r Repo) AnchorTarget() string { return string(r) + "/root.json" }

// Anchor is the file behind AnchorTarget.
func (r Repo) Anchor(sum [32]byte) string { return TUFDir + "/" + Hashed(r.AnchorTarget(), sum) }

// RepoOfAnchor reverses AnchorTarget, and refuses any other target.
func RepoOfAnchor(target string) (Repo, bool) {
	dir, ok := strings.CutSuffix(target, "/root.json")
	if !ok {
		return "", false
	}
	if name, isPackage := Repo(dir).PackageName(); isPackage {
		return Repo(dir), CheckName(name) == nil
	}
	return Catalog, Repo(dir) == Catalog
}

// Compressed is the zstd copy of a bin, repodata.json or run_exports.json.
func Compressed(file string) string { return file + ".zst" }

// Hashed is where consistent snapshots put a target.
func Hashed(target string, sum [32]byte) string {
	dir, base := path.Split(target)
	return dir + hex.EncodeToString(sum[:]) + "." + base
}

// Description is the file behind DescriptionTarget.
func Description(sum [32]byte) string { return TUFDir + "/" + Hashed(DescriptionTarget, sum) }

// ShardTarget is a package's target for its shard of a subdir.
func ShardTarget(subdir string) string { return subdir + "/shards/msgpack.zst" }

// SourceTarget is a package's target for its records before patches and deprecations.
func SourceTarget(subdir string) string { return subdir + "/sources/msgpack.zst" }

// Shard is the file behind ShardTarget, and CEP 16's URL for it.
func Shard(subdir string, sum [32]byte) string { return Hashed(ShardTarget(subdir), sum) }

// Source is the file behind SourceTarget.
func Source(subdir string, sum [32]byte) string { return Hashed(SourceTarget(subdir), sum) }

// Index is the CEP 16 index, and the catalog's target for it.
func Index(subdir string) string { return subdir + "/repodata_shards.msgpack.zst" }

// DailyIndex holds a day's changes to Index, and is a catalog target.
func DailyIndex(subdir string) string { return subdir + "/repodata_shards_daily.msgpack.zst" }

// WeeklyIndex holds a week's changes to Index, and is a catalog target.
func WeeklyIndex(subdir string) string { return subdir + "/repodata_shards_weekly.msgpack.zst" }

// PatchTarget is the catalog's target for a subdir's patch instructions.
func PatchTarget(subdir string) string { return subdir + "/patch_instructions.json" }

// Repodata is the unsigned index for clients without shards.
func Repodata(subdir string) string { return subdir + "/repodata.json" }

// RunExports is the unsigned list of each archive's run_exports (CEP 12).
func RunExports(subdir string) string { return subdir + "/run_exports.json" }

// Archive is a package file.
func Archive(subdir, fileName string) string { return subdir + "/" + fileName }

// ReplacedArchive keeps the bytes that an archive had before it was overwritten, until gc.
func ReplacedArchive(subdir string, sum [32]byte) string {
	return Hashed(subdir+"/replaced/archive", sum)
}

// ArchiveBaseURL is info.base_url for a subdir, given the channel's base_url.
func ArchiveBaseURL(baseURL, subdir string) string {
	if baseURL == "" {
		return ""
	}
	return strings.TrimRight(baseURL, "/") + "/" + subdir + "/"
}

// DefaultKeep is how long a superseded file stays in a tree. It outlasts both the
// default timestamp and mamba's use of an index.
const DefaultKeep = 7 * 24 * time.Hour

// VersionMargin is how far recover advances a version past the highest that it
// can find, since clients may have seen later ones than the tree still holds.
const VersionMargin = 1000
