package config

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
)

// Service holds the settings of `serve --uploads`.
type Service struct {
	// Name is what URLs and upload tools call the channel at the root; see RootName.
	Name             string   `toml:"name,omitempty"`
	Private          bool     `toml:"private" comment:"Require a token for reads too."`
	MaxUpload        Size     `toml:"max_upload"`
	MaxQueue         int      `toml:"max_queue" comment:"How many changes may wait to be signed, and how many may be staged."`
	BatchPause       Duration `toml:"batch_pause" comment:"The indexes are rewritten when no change has come for this long,"`
	BatchDelay       Duration `toml:"batch_delay" comment:"or when one has waited this long."`
	HeartbeatTimeout Duration `toml:"heartbeat_timeout" comment:"Callers stop waiting when no indexer has been heard from for this long."`
	Keep             Duration `toml:"keep" comment:"How long superseded files stay."`
	// Channels maps the first part of a URL to another repo folder.
	Channels map[string]string `toml:"channels,omitempty"`
}

// Kafka is off unless it has brokers.
type Kafka struct {
	Brokers []string `toml:"brokers,omitempty"`
	TLS     bool     `toml:"tls,omitempty"`
	// SASL names a mechanism. Its user and password come from the environment.
	SASL string `toml:"sasl,omitempty"`
	// Each topic may be left out.
	EventsTopic  string `toml:"events_topic,omitempty"`
	StatusTopic  string `toml:"status_topic,omitempty"`
	UpdatesTopic string `toml:"updates_topic,omitempty"`
	Group        string `toml:"group,omitempty"`
	// Source is the trusted folder or bucket that update messages refer to.
	Source string `toml:"source,omitempty"`
	// Sync lets an update remove the records that the source lacks, and Replace change a file's contents.
	Sync    bool `toml:"sync,omitempty"`
	Replace bool `toml:"replace,omitempty"`
}

func defaultService() Service {
	return Service{
		MaxUpload: Size{2 << 30}, MaxQueue: 10000, Keep: Duration{layout.DefaultKeep},
		BatchPause: Duration{100 * time.Millisecond}, BatchDelay: Duration{time.Second}, HeartbeatTimeout: Duration{10 * time.Second},
	}
}

// reservedPaths are the first parts of the URLs that a service has of its own.
var reservedPaths = []string{"api", "healthz", "metrics", "readyz", "status", "t", layout.TUFDir}

func (s Service) check() error {
	switch {
	case s.MaxUpload.Bytes < 1 || s.MaxQueue < 1:
		return errors.New("service.max_upload and service.max_queue must be above zero")
	case min(s.BatchPause.Duration, s.BatchDelay.Duration, s.Keep.Duration) < 0:
		return errors.New("service.batch_pause, service.batch_delay and service.keep must not be negative")
	case s.HeartbeatTimeout.Duration < time.Second:
		return errors.New("service.heartbeat_timeout must be at least 1s")
	}
	rule := "a name like a package's that is no subdir and none of " + strings.Join(reservedPaths, ", ")
	for name, dir := range s.Channels {
		if !isChannelName(name) || dir == "" {
			return fmt.Errorf("service.channels: %q needs a repo folder, and %s", name, rule)
		}
	}
	if s.Name != "" && (!isChannelName(s.Name) || s.Channels[s.Name] != "") {
		return fmt.Errorf("service.name must differ from those in service.channels, and be %s", rule)
	}
	return nil
}

func isChannelName(name string) bool {
	return layout.CheckName(name) == nil && !layout.IsPlatform(name) && !slices.Contains(reservedPaths, name)
}

// RootName is the name that the channel at the root answers to, unless one of Channels has it.
func (s Service) RootName() string { return cmp.Or(s.Name, "main") }

func (c Config) checkKafka() error {
	k := c.Kafka
	topics := slices.DeleteFunc([]string{k.EventsTopic, k.StatusTopic, k.UpdatesTopic}, func(topic string) bool { return topic == "" })
	legal := regexp.MustCompile(`^[a-zA-Z0-9._-]{1,249}$`)
	switch {
	case (len(k.Brokers) == 0) != (len(topics) == 0):
		return errors.New("kafka needs both brokers and at least one of events_topic, status_topic and updates_topic")
	case slices.ContainsFunc(topics, func(topic string) bool { return !legal.MatchString(topic) }):
		return errors.New("a Kafka topic has at most 249 letters, digits and ._-")
	case (k.UpdatesTopic == "") != (k.Source == ""):
		return errors.New("kafka.updates_topic and kafka.source go together")
	case k.UpdatesTopic != "" && (k.UpdatesTopic == k.EventsTopic || k.UpdatesTopic == k.StatusTopic):
		return errors.New("kafka.updates_topic must not be a topic that the service writes to")
	case k.Source != "" && overlap(c.Path(k.Source), c.Path(c.Store)):
		return errors.New("kafka.source must lie apart from the store, which is not trusted")
	case !slices.Contains([]string{"", "plain", "scram-sha-256", "scram-sha-512"}, k.SASL):
		return errors.New("kafka.sasl must be plain, scram-sha-256 or scram-sha-512")
	}
	return nil
}

// overlap reports whether one folder or bucket prefix holds the other.
func overlap(a, b string) bool {
	a, b = comparablePlace(a), comparablePlace(b)
	return strings.HasPrefix(a, b) || strings.HasPrefix(b, a)
}

func comparablePlace(place string) string {
	if absolute, err := filepath.Abs(place); err == nil && !strings.Contains(place, "://") {
		place = filepath.ToSlash(absolute)
	}
	return strings.TrimSuffix(place, "/") + "/"
}
