package owner

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/klauspost/compress/zstd"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/tuf/role"
	"github.com/tufshard/tufshard/subrepo"
	"github.com/tufshard/tufshard/subrepo/shard"
)

const maxSubdirs = 64

// Shard is what a package has in one subdir.
type Shard struct {
	// Source also holds the deprecated records, which Published only names.
	Source, Published shard.Shard
	// SourceFile is nil where nothing is deprecated.
	File, SourceFile []byte
}

func withoutDeprecated(source shard.Shard) shard.Shard {
	removed := map[string]bool{}
	for _, file := range source.Removed {
		removed[file] = true
	}
	records := slices.DeleteFunc(slices.Clone(source.Records), func(r shard.Record) bool { return removed[r.FileName()] })
	return shard.Shard{Records: records, Removed: source.Removed}
}

func encodeShard(source shard.Shard) Shard {
	s := Shard{Source: source, Published: withoutDeprecated(source)}
	s.File = zst.Compress(s.Published.Marshal())
	if len(s.Published.Records) != len(source.Records) {
		s.SourceFile = zst.Compress(source.Marshal())
	}
	return s
}

// targetsOf returns what a targets role must list for these shards, and the files.
func targetsOf(shards map[string]Shard) (targets map[string]subrepo.Target, files [][]byte, err error) {
	targets = map[string]subrepo.Target{}
	for _, subdir := range slices.Sorted(maps.Keys(shards)) {
		s := shards[subdir]
		target := subrepo.NewTarget(s.File)
		if target.Custom, err = role.EncodeCustom(role.ShardCustom{Depends: s.Published.DependencyNames()}); err != nil {
			return nil, nil, err
		}
		targets[layout.ShardTarget(subdir)], files = target, append(files, s.File)
		if s.SourceFile != nil {
			targets[layout.SourceTarget(subdir)], files = subrepo.NewTarget(s.SourceFile), append(files, s.SourceFile)
		}
	}
	return targets, files, nil
}

// Shards decodes the release's files by subdir, and checks that the targets say
// of them all that is true and nothing else. Verify the signatures first.
func (r *Roles) Shards() (map[string]Shard, error) {
	files := map[[32]byte][]byte{}
	for _, file := range r.files {
		files[sha256.Sum256(file)] = file
	}
	shards := map[string]Shard{}
	for path := range r.Targets.Files {
		subdir, _, _ := strings.Cut(path, "/")
		if path != layout.ShardTarget(subdir) || layout.CheckSubdir(subdir) != nil {
			continue
		}
		if len(shards) == maxSubdirs {
			return nil, fmt.Errorf("it has more than %d subdirs", maxSubdirs)
		}
		s, err := r.shardIn(subdir, files)
		if err != nil {
			return nil, fmt.Errorf("its shard of %s: %w", subdir, err)
		}
		shards[subdir] = s
	}
	expected, _, err := targetsOf(shards)
	for path, listed := range r.Targets.Files {
		if want, ok := expected[path]; !ok {
			return nil, fmt.Errorf("it lists the foreign target %.200q", path)
		} else if want.Length != listed.Length || !bytes.Equal(want.Custom, listed.Custom) {
			return nil, fmt.Errorf("the length or depends that it gives for %s is not true", path)
		}
	}
	return shards, err
}

func (r *Roles) shardIn(subdir string, files map[[32]byte][]byte) (s Shard, err error) {
	s.File = files[r.Targets.Files[layout.ShardTarget(subdir)].SHA256]
	if s.Published, err = decodeCanonical(s.File); err != nil {
		return s, err
	}
	s.Source = s.Published
	if target, ok := r.Targets.Files[layout.SourceTarget(subdir)]; ok {
		s.SourceFile = files[target.SHA256]
		if s.Source, err = decodeCanonical(s.SourceFile); err != nil {
			return s, fmt.Errorf("its source: %w", err)
		}
	}
	switch {
	case !bytes.Equal(withoutDeprecated(s.Source).Marshal(), s.Published.Marshal()):
		return s, errors.New("it is not its source less the deprecated records")
	case s.SourceFile != nil && len(s.Source.Records) == len(s.Published.Records):
		return s, errors.New("it has a source, and nothing is deprecated")
	case len(s.Source.Records)+len(s.Source.Removed) == 0:
		return s, errors.New("it is empty")
	}
	return s, checkNames(r.Name, s.Source)
}

func checkNames(name string, source shard.Shard) error {
	for _, record := range source.Records {
		if record.Name() != name {
			return fmt.Errorf("%s is a record of %s, not of %s", record.FileName(), record.Name(), name)
		}
	}
	return nil
}

func decodeCanonical(file []byte) (shard.Shard, error) {
	if file == nil {
		return shard.Shard{}, errors.New("the file that was signed is missing")
	}
	decoded, err := shard.Decode(file)
	if err != nil {
		return decoded, err
	}
	canonical := decoded.Marshal()
	plain, err := zst.Decompress(file, shard.MaxSize)
	var frame zstd.Header
	if err != nil || !bytes.Equal(plain, canonical) || frame.Decode(file) != nil || frame.FrameContentSize != uint64(len(canonical)) {
		return decoded, errors.New("it is not in canonical form")
	}
	return decoded, nil
}
