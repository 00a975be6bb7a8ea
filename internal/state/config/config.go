// Package config reads and writes a publisher's tufshard.toml, and knows where
// the other files of a repo folder are. Begin with [Load].
package config

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"path"
	"path/filepath"
	"strings"
	"time"

	"github.com/pelletier/go-toml/v2"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/base/settings"
	"github.com/tufshard/tufshard/internal/base/text"
	"github.com/tufshard/tufshard/internal/state/store"
)

// FileName is the config's name in a repo folder.
const FileName = "tufshard.toml"

const (
	version = 1
	maxSize = 1 << 20
	day     = 24 * time.Hour
)

// Config is a publisher's settings.
type Config struct {
	// Dir is the repo folder, from which relative paths start.
	Dir string `toml:"-"`

	Version         int       `toml:"version"`
	Store           string    `toml:"store" comment:"The published tree: a folder, or s3://bucket/prefix."`
	Ledger          string    `toml:"ledger" comment:"An SQLite file, a postgres:// URL, or s3://bucket/prefix."`
	ChannelID       string    `toml:"channel_id,omitempty" comment:"A ledger in a bucket must be this channel's."`
	LedgerLease     *Duration `toml:"ledger_lease,omitempty" comment:"How long a job that has died keeps its turn at a ledger in a bucket."`
	URL             string    `toml:"url,omitempty" comment:"Where users find the channel. It is only shown to them."`
	Description     string    `toml:"description,omitempty" comment:"What the channel is, for its front page."`
	BaseURL         string    `toml:"base_url" comment:"If set, archives are hosted at base_url/SUBDIR/FILE and not in the tree."`
	RepodataJSON    bool      `toml:"repodata_json" comment:"Write repodata.json for clients without shards, and run_exports.json."`
	ChanneldataJSON bool      `toml:"channeldata_json,omitempty" comment:"Write channeldata.json too."`
	MaxRemove       *int      `toml:"max_remove,omitempty" comment:"Refuse a change that removes more files than this."`
	Lifetimes       Lifetimes `toml:"lifetimes" comment:"Renewal is due when half of a lifetime has passed."`
	S3              S3        `toml:"s3,omitempty"`
	Secrets         Secrets   `toml:"secrets,omitempty"`
	Service         Service   `toml:"service" comment:"For 'tufshard serve --uploads'."`
	Kafka           Kafka     `toml:"kafka,omitempty"`
}

// Lifetimes says how long newly signed roles last.
type Lifetimes struct {
	Timestamp Duration `toml:"timestamp"`
	Online    Duration `toml:"online" comment:"Snapshots, bins and the targets of sub-repos."`
	Root      Duration `toml:"root" comment:"Roots and the offline targets."`
}

// S3 says where a bucket is. Its credentials come from the environment.
type S3 struct {
	Endpoint string `toml:"endpoint,omitempty"`
	Region   string `toml:"region,omitempty"`
}

// Secrets holds commands that print online secrets.
type Secrets struct {
	RegistrarCommand []string `toml:"registrar_command,omitempty"`
	ContentCommand   []string `toml:"content_command,omitempty"`
	FreshnessCommand []string `toml:"freshness_command,omitempty"`
	LedgerCommand    []string `toml:"ledger_command,omitempty"`
}

// Default returns the settings of a new repo in dir.
func Default(dir string) Config {
	return Config{
		Dir: dir, Version: version, Store: "public", Ledger: "ledger.db", RepodataJSON: true, Service: defaultService(),
		Lifetimes: Lifetimes{Timestamp: Duration{7 * day}, Online: Duration{90 * day}, Root: Duration{365 * day}},
	}
}

// Load reads the config of the repo in dir.
func Load(dir string) (Config, error) {
	c := Default(dir)
	file := c.Path(FileName)
	text, err := text.ReadFile(file, maxSize)
	if errors.Is(err, fs.ErrNotExist) {
		return c, fault.Input.Errorf("%s has no %s; name the repo with --repo, or make one with 'tufshard init'", dir, FileName)
	}
	if err != nil {
		return c, fault.Input.Wrap(err)
	}
	err = settings.Decode(text, &c)
	// A newer version explains any other complaint.
	if c.Version != version {
		err = fmt.Errorf("version %d is not supported; upgrade tufshard", c.Version)
	}
	if err == nil {
		err = c.Check()
	}
	if err != nil {
		return c, fault.Input.Errorf("%s: %w", file, err)
	}
	return c, nil
}

// Check refuses settings that could not work.
func (c Config) Check() error {
	if c.Store == "" || c.Ledger == "" {
		return errors.New("store and ledger must not be empty")
	}
	if c.LedgerLease != nil && c.LedgerLease.Duration < time.Second {
		return errors.New("ledger_lease must be at least 1s")
	}
	if store.IsBucket(c.Ledger) {
		if err := c.CheckLedgerIsPrivate(); err != nil {
			return err
		}
	}
	if c.ChanneldataJSON && !c.RepodataJSON {
		return errors.New("channeldata_json needs repodata_json")
	}
	if c.MaxRemove != nil && *c.MaxRemove < 0 {
		return errors.New("max_remove must not be negative")
	}
	if min(c.Lifetimes.Timestamp.Duration, c.Lifetimes.Online.Duration, c.Lifetimes.Root.Duration) < time.Second {
		return errors.New("a lifetime must be at least 1s")
	}
	if err := cmp.Or(checkURL("url", c.URL), checkURL("base_url", c.BaseURL), c.Service.check(), c.checkKafka()); err != nil {
		return err
	}
	if strings.Contains(c.Store, "://") {
		return nil
	}
	tree, err := filepath.Abs(c.Path(c.Store))
	if err != nil {
		return err
	}
	secrets, err := filepath.Abs(c.OnlineKeys())
	if err != nil {
		return err
	}
	if inside, err := filepath.Rel(tree, secrets); err == nil && filepath.IsLocal(inside) {
		return fmt.Errorf("store %q holds the repo's keys, and would publish them", c.Store)
	}
	return nil
}

// Place is a folder or a bucket's prefix, in one spelling and with a final slash.
func (c Config) Place(location string) string {
	if store.IsBucket(location) {
		return "s3:" + path.Clean(location[len("s3:/"):]) + "/"
	}
	absolute, _ := filepath.Abs(c.Path(location))
	return filepath.ToSlash(absolute) + "/"
}

// CheckLedgerIsPrivate refuses a ledger that would be published with the tree.
func (c Config) CheckLedgerIsPrivate() error {
	if strings.HasPrefix(c.Place(c.Ledger), c.Place(c.Store)) {
		return fmt.Errorf("the ledger %.200q lies under the published store; keep it apart, best in a bucket with permissions of its own", c.Ledger)
	}
	return nil
}

func checkURL(setting, text string) error {
	if text == "" {
		return nil
	}
	u, err := url.Parse(text)
	if err != nil || !u.IsAbs() || u.Opaque != "" || u.Host == "" && u.Scheme != "file" || u.User != nil || strings.ContainsAny(text, "?#") {
		return fmt.Errorf("%s must be an absolute URL with no credentials, query or fragment", setting)
	}
	return nil
}

// Marshal returns the config's file.
func (c Config) Marshal() ([]byte, error) { return toml.Marshal(c) }

// Path resolves a path of the config against the repo folder. A URL stays as it is.
func (c Config) Path(path string) string {
	if filepath.IsAbs(path) || strings.Contains(path, "://") {
		return path
	}
	return filepath.Join(c.Dir, filepath.FromSlash(path))
}

// RootFile is the root that clients are given.
func (c Config) RootFile() string { return c.Path("root.json") }

// OnlineKeys is the folder of the online secrets.
func (c Config) OnlineKeys() string { return c.Path("keys/online") }

// OfflineKeys is where init leaves the root and targets keys.
func (c Config) OfflineKeys() string { return c.Path("keys/offline") }

// OpenStore opens the published tree.
func (c Config) OpenStore(ctx context.Context) (store.Store, error) { return c.open(ctx, c.Store) }

// OpenLedgerBucket opens the place of a ledger that is in a bucket.
func (c Config) OpenLedgerBucket(ctx context.Context) (store.Bucket, error) {
	opened, err := c.open(ctx, c.Ledger)
	bucket, _ := opened.(store.Bucket)
	return bucket, err
}

func (c Config) open(ctx context.Context, location string) (store.Store, error) {
	return store.Open(ctx, c.Path(location), store.S3Options{Endpoint: c.S3.Endpoint, Region: c.S3.Region})
}
