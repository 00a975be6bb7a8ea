package indexer

import (
	"context"
	"math"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"

	"github.com/tufshard/tufshard/internal/state/ledger"
)

// Metrics holds those of all channels, each under the label "channel".
type Metrics struct {
	Registry                  *prometheus.Registry
	changes, Refusals, faults *prometheus.CounterVec
	visible, batches          *prometheus.HistogramVec
}

// NewMetrics registers all but the gauges, which Watch adds.
func NewMetrics() *Metrics {
	counter := func(name, help, label string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, []string{"channel", label})
	}
	histogram := func(name, help string) *prometheus.HistogramVec {
		buckets := []float64{.05, .1, .25, .5, 1, 1.5, 2, 3, 5, 10, 30, 120}
		return prometheus.NewHistogramVec(prometheus.HistogramOpts{Name: name, Help: help, Buckets: buckets}, []string{"channel"})
	}
	m := &Metrics{
		Registry: prometheus.NewRegistry(),
		changes:  counter("tufshard_changes_total", "Changes that this process has signed or failed.", "state"),
		Refusals: counter("tufshard_refused_requests_total", "Requests that were answered with an error.", "code"),
		faults:   counter("tufshard_faults_total", "Failures of background work, which is retried.", "work"),
		visible:  histogram("tufshard_time_to_visible_seconds", "From a change's acceptance until the indexes list it."),
		batches:  histogram("tufshard_index_duration_seconds", "Time to rewrite the top-level repo, the catalog and the indexes."),
	}
	m.Registry.MustRegister(m.changes, m.Refusals, m.faults, m.visible, m.batches,
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return m
}

// Watch adds a channel's gauges. They are read from its ledger, and are NaN while that is down.
func (m *Metrics) Watch(c *Channel) {
	m.visible.WithLabelValues(c.Name)
	gauge := func(name, help string, read func(context.Context) (float64, error)) {
		options := prometheus.GaugeOpts{Name: name, Help: help, ConstLabels: prometheus.Labels{"channel": c.Name}}
		m.Registry.MustRegister(prometheus.NewGaugeFunc(options, func() float64 {
			ctx, cancel := context.WithTimeout(context.Background(), ProbeTimeout)
			defer cancel()
			if value, err := read(ctx); err == nil {
				return value
			}
			return math.NaN()
		}))
	}
	count := func(state ledger.State) func(context.Context) (float64, error) {
		return func(ctx context.Context) (float64, error) {
			n, err := c.Ledger.CountChanges(ctx, state)
			return float64(n), err
		}
	}
	gauge("tufshard_queue_depth", "Changes that wait to be signed.", count(ledger.Queued))
	gauge("tufshard_staged_changes", "Changes that wait for their stage's commit.", count(ledger.Staged))
	gauge("tufshard_next_expiry_seconds", "Until the first role of any repo expires.", func(ctx context.Context) (float64, error) {
		at, err := c.Ledger.NextExpiry(ctx)
		return time.Until(at).Seconds(), err
	})
	gauge("tufshard_heartbeat_age_seconds", "Since an indexer was last heard from.", func(ctx context.Context) (float64, error) {
		at, err := c.Ledger.Heartbeat(ctx)
		return time.Since(at).Seconds(), err
	})
}

// ProbeTimeout limits what a health check or a gauge waits for the ledger.
const ProbeTimeout = 3 * time.Second
