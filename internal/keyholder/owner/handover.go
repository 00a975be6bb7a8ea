package owner

import (
	"errors"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/codec/zst"
	"github.com/tufshard/tufshard/internal/keyholder/envelope"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/keyholder/strict"
	"github.com/tufshard/tufshard/keys"
	"github.com/tufshard/tufshard/subrepo/shard"
)

// Handover is what an owner needs from the operator. It holds no secret.
type Handover struct {
	// Repo is "CHANNEL-ID/packages/NAME".
	Repo string
	// Freshness is the operator's key, for the owner's root to list.
	Freshness keys.PublicKey
	// Owned says that the package has an owner already.
	Owned bool
	// Root is the package's newest, or nil for a new name.
	Root           *strict.Root
	TargetsVersion int64
	// Floor is the version above which a new name begins.
	Floor int64
	// Sources has the records by subdir, the deprecated ones included.
	Sources map[string]shard.Shard
}

type handoverFile struct {
	Format         int               `json:"tufshard_handover"`
	Repo           string            `json:"repo"`
	Freshness      string            `json:"freshness_key"`
	Owned          bool              `json:"owned"`
	Root           string            `json:"root"`
	TargetsVersion int64             `json:"targets_version"`
	Sources        map[string][]byte `json:"sources"`
	Floor          int64             `json:"floor,omitzero"`
}

// Write writes the handover to a new file, or over another handover.
func (h Handover) Write(path string) error {
	if _, err := ReadHandover(path); err != nil {
		if err := keyring.CheckAbsent(path); err != nil {
			return err
		}
	}
	key, err := h.Freshness.PEM()
	if err != nil {
		return err
	}
	file := handoverFile{format, h.Repo, string(key), h.Owned, "", h.TargetsVersion, map[string][]byte{}, h.Floor}
	if h.Root != nil {
		file.Root = string(h.Root.Raw)
	}
	for subdir, source := range h.Sources {
		file.Sources[subdir] = zst.Compress(source.Marshal())
	}
	return envelope.WriteFile(path, file)
}

// ReadHandover reads the file that Write wrote.
func ReadHandover(path string) (h Handover, err error) {
	var file handoverFile
	if err = envelope.ReadFile(path, "tufshard_handover", format, &file); err == nil {
		h, err = file.parse()
	}
	if err != nil {
		return h, fault.Input.Errorf("%s is not a usable handover: %w; the operator makes one with 'tufshard owner handover'", path, err)
	}
	return h, nil
}

func (f handoverFile) parse() (Handover, error) {
	h := Handover{Repo: f.Repo, Owned: f.Owned, TargetsVersion: f.TargetsVersion, Floor: f.Floor, Sources: map[string]shard.Shard{}}
	name, err := packageOf(f.Repo)
	if err != nil {
		return h, err
	}
	if h.Freshness, err = keys.ParsePublicKey([]byte(f.Freshness)); err != nil {
		return h, err
	}
	if f.Root != "" || f.Owned {
		root, err := strict.ReadRoot([]byte(f.Root))
		if h.Root = &root; err != nil {
			return h, err
		}
	}
	if min(f.TargetsVersion, f.Floor) < 0 || len(f.Sources) > maxSubdirs || h.Root != nil && h.Root.Repo != f.Repo {
		return h, errors.New("it is inconsistent")
	}
	for subdir, data := range f.Sources {
		source, err := shard.Decode(data)
		if err = errors.Join(err, layout.CheckSubdir(subdir), checkNames(name, source)); err != nil {
			return h, err
		}
		h.Sources[subdir] = source
	}
	return h, nil
}
