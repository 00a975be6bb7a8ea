package channel

import (
	"context"
	"fmt"
	"io/fs"
	"sync"

	"github.com/klauspost/compress/zstd"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/reader/transport"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/internal/tuf/trust"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Ceilings on the lengths that a sub-repo may sign.
const (
	maxPackageTarget = 64 << 20
	maxCatalogTarget = 256 << 20
)

// Target returns the verified bytes of a sub-repo's target, such as
// layout.ShardTarget(subdir), through the content cache. If the repo does not
// list it, the error is of kind fault.NotFound.
func (v *View) Target(ctx context.Context, repo *Repo, path string) ([]byte, error) {
	return v.target(ctx, repo, path, func([]byte) error { return nil })
}

// Shard returns a package's records in a subdir, and the compressed file that holds them.
func (v *View) Shard(ctx context.Context, repo *Repo, subdir string) (records shard.Shard, file []byte, err error) {
	name, _ := repo.Path.PackageName()
	file, err = v.target(ctx, repo, layout.ShardTarget(subdir), func(file []byte) (err error) {
		records, err = DecodeShard(name, subdir, file)
		return err
	})
	return records, file, err
}

// DecodeShard decodes a shard or a source file, and refuses a record of another name.
func DecodeShard(name, subdir string, file []byte) (records shard.Shard, err error) {
	if mayBeHuge(file) {
		hugeShard.Lock()
		defer hugeShard.Unlock()
	}
	err = decoding(func() (err error) {
		records, err = shard.Decode(file)
		return err
	})
	if err != nil {
		return shard.Shard{}, fault.Verification.Errorf("its %s shard is refused: %w", subdir, err)
	}
	for _, record := range records.Records {
		if record.Name() != name {
			return shard.Shard{}, fault.Verification.Errorf("its %s shard is refused: %s is a record of %q", subdir, record.FileName(), record.Name())
		}
	}
	return records, nil
}

// hugeShard lets one shard at a time take more than ordinaryShard bytes.
var hugeShard sync.Mutex

const ordinaryShard = 16 << 20

func mayBeHuge(file []byte) bool {
	var header zstd.Header
	return header.Decode(file) != nil || !header.HasFCS || header.FrameContentSize > ordinaryShard
}

// target keeps a file only if it also passes inspect.
func (v *View) target(ctx context.Context, repo *Repo, path string, inspect func([]byte) error) (file []byte, err error) {
	defer func() {
		if name, isPackage := repo.Path.PackageName(); err != nil && isPackage {
			file, err = nil, fmt.Errorf("package %s: %w", name, err)
		} else if err != nil {
			file, err = nil, fmt.Errorf("%s: %w", repo.Path, err)
		}
	}()
	target := repo.Targets.Signed.Targets[path]
	if target == nil {
		return nil, fault.NotFound.Errorf("it has no %s", path)
	}
	ceiling := int64(maxPackageTarget)
	if repo.Path == layout.Catalog {
		ceiling = maxCatalogTarget
	}
	sum, err := role.SHA256Of(target)
	if err != nil || target.Length < 0 || target.Length > ceiling || !fs.ValidPath(path) {
		return nil, fault.Verification.Errorf("%s refused: it needs a SHA-256, and a length of at most %d bytes", path, ceiling)
	}
	if file = v.channel.content.Content(sum); file != nil && trust.CheckTarget(path, target, file) == nil {
		return file, inspect(file)
	}
	if v.channel.options.Offline {
		return nil, fmt.Errorf("%s: %w", path, errOffline)
	}
	request := transport.Request{Path: layout.Hashed(path, sum), Limit: target.Length, Signed: true}
	file, err = v.channel.sites.Get(ctx, request, func(file []byte) error { return trust.CheckTarget(request.Path, target, file) })
	if err == nil {
		err = inspect(file)
	}
	if err == nil {
		v.channel.content.Keep(sum, file)
	}
	return file, err
}
