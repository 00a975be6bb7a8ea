// Package service is a channel's HTTP interface: it serves the tree, and queues
// changes in the ledger for package indexer to publish. Begin at routes.go.
//
// A change is checked against its token's scope (auth.go), accepted (accept.go), and
// answered once it is durable. So any number of processes can serve one channel.
// uploaders.go adapts the requests of other tools, which wait until their change is published.
package service

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tufshard/tufshard/internal/base/fault"
	"github.com/tufshard/tufshard/internal/server/indexer"
	"github.com/tufshard/tufshard/internal/server/pages"
	"github.com/tufshard/tufshard/internal/server/service/oidc"
	"github.com/tufshard/tufshard/internal/server/static"
	"github.com/tufshard/tufshard/internal/state/config"
	"github.com/tufshard/tufshard/internal/state/store"
)

// Options may be left empty.
type Options struct {
	Log *slog.Logger
	// NoUploads serves only the trees, and NoIndexer leaves the queue to other
	// processes. Neither reads a signing secret.
	NoUploads, NoIndexer bool
	// WrapStore, if set, stands between a channel's publisher and its tree.
	WrapStore func(store.Store) store.Store
}

// Service holds one channel at the root of its URL, and others under their names.
type Service struct {
	options  Options
	channels map[string]*channel
	metrics  *indexer.Metrics
	// uploaders has the routes of other tools, which name their channel themselves.
	uploaders *http.ServeMux
	verifier  oidc.Verifier
	// stopping ends the requests that wait for a change.
	stopping chan struct{}
}

// Open opens the repo in dir, and those that its settings name.
func Open(ctx context.Context, dir string, options Options) (*Service, error) {
	if options.Log == nil {
		options.Log = slog.Default()
	}
	s := &Service{options: options, channels: map[string]*channel{}, stopping: make(chan struct{})}
	if !options.NoUploads {
		s.metrics, s.uploaders = indexer.NewMetrics(), s.newUploaderRoutes()
	}
	settings, err := config.Load(dir)
	if err != nil {
		return nil, err
	}
	if err := s.add(ctx, "", settings); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	for _, name := range slices.Sorted(maps.Keys(settings.Service.Channels)) {
		named, err := config.Load(settings.Path(settings.Service.Channels[name]))
		if err == nil {
			err = s.add(ctx, name, named)
		}
		if err != nil {
			return nil, errors.Join(fmt.Errorf("channel %s: %w", name, err), s.Close())
		}
	}
	return s, nil
}

func (s *Service) add(ctx context.Context, name string, settings config.Config) error {
	if store.IsBucket(settings.Ledger) && !s.options.NoUploads {
		return fault.Input.Errorf("the service needs its ledger on a disk or in PostgreSQL; see 'tufshard ledger move'")
	}
	c, err := openChannel(ctx, s, name, settings)
	if err != nil {
		return err
	}
	s.channels[name] = c
	for _, other := range s.channels {
		if other != c && c.ID != "" && other.ID == c.ID {
			return fault.Input.Errorf("it has the ledger of another channel of this service")
		}
	}
	return nil
}

// Close releases the ledgers, once Run has returned.
func (s *Service) Close() (err error) {
	for _, c := range s.channels {
		if c.Publisher != nil {
			err = errors.Join(err, c.Publisher.Close())
		}
	}
	return err
}

// Serve runs the service on a listener until ctx ends, and calls ready before the first answer.
func (s *Service) Serve(ctx context.Context, listener *static.Listener, ready func()) error {
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		return s.Run(ctx, func() {
			ready()
			group.Go(func() error { return listener.Serve(ctx, s) })
		})
	})
	return group.Wait()
}

// Run does the background work until ctx ends. It calls ready once that is
// under way: when missing indexes are built, or after a second at most.
func (s *Service) Run(ctx context.Context, ready func()) error {
	defer close(s.stopping)
	group, ctx := errgroup.WithContext(ctx)
	var started []chan struct{}
	for _, c := range s.channels {
		if s.options.NoUploads || s.options.NoIndexer {
			continue
		}
		x, err := indexer.Start(ctx, c.Channel)
		if err != nil {
			group.Go(func() error { return err })
			return group.Wait()
		}
		started = append(started, x.Started)
		group.Go(func() error { return x.Run(ctx) })
	}
	soon, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	for _, one := range started {
		select {
		case <-one:
		case <-soon.Done():
		}
	}
	ready()
	<-ctx.Done()
	return group.Wait()
}

// ServeHTTP passes a request to its channel.
func (s *Service) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	r = withoutURLToken(r)
	first, _, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, "/"), "/")
	switch c := s.named(first); {
	case !s.options.NoUploads && isFromUploader(r):
		s.serveUploader(w, r)
	case c != nil:
		http.StripPrefix("/"+first, c).ServeHTTP(w, r)
	default:
		s.channels[""].ServeHTTP(w, r)
	}
}

// named returns the channel that answers to a name, or nil.
func (s *Service) named(name string) *channel {
	if c := s.channels[name]; c != nil && name != "" {
		return c
	}
	if root := s.channels[""]; name == root.Config.Service.RootName() {
		return root
	}
	return nil
}

// channel is one repo of a service.
type channel struct {
	*indexer.Channel
	service *Service
	tree    http.Handler
	routes  *http.ServeMux
	// operator is set where no network is involved, and stands for every token.
	operator *caller
}

func openChannel(ctx context.Context, s *Service, name string, settings config.Config) (*channel, error) {
	c := &channel{service: s, Channel: &indexer.Channel{Name: name, Config: settings, Log: s.options.Log, Metrics: s.metrics}}
	if name != "" {
		c.Log = c.Log.With("channel", name)
	}
	tree, err := settings.OpenStore(ctx)
	if err != nil {
		return nil, err
	}
	complain := func(err error) { c.Complain(slog.LevelError, "cannot show a page", err.Error()) }
	c.tree = pages.Handler(pages.Channel{Name: name, Config: settings, Store: tree, Complain: complain}, static.Handler(tree))
	if s.options.NoUploads && !settings.Service.Private {
		return c, nil
	}
	if s.options.WrapStore != nil {
		tree = s.options.WrapStore(tree)
	}
	if err := c.Open(ctx, tree); err != nil {
		return nil, err
	}
	if !s.options.NoUploads {
		c.routes = c.newRoutes()
		s.metrics.Watch(c.Channel)
	}
	return c, nil
}
