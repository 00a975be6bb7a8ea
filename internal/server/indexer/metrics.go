package indexer

import (
	"context"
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

// ledgerGauge is left out while the ledger is down: a made-up value, or NaN, would mislead an alert.
type ledgerGauge struct {
	desc *prometheus.Desc
	read func(context.Context) (float64, error)
}

func (g ledgerGauge) Describe(to chan<- *prometheus.Desc) { to <- g.desc }

func (g ledgerGauge) Collect(to chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), ProbeTimeout)
	defer cancel()
	if value, err := g.read(ctx); err == nil {
		to <- prometheus.MustNewConstMetric(g.desc, prometheus.GaugeValue, value)
	}
}

// Watch adds a channel's gauges.
func (m *Metrics) Watch(c *Channel) {
	m.visible.WithLabelValues(c.Name)
	gauge := func(name, help string, read func(context.Context) (float64, error)) {
		m.Registry.MustRegister(ledgerGauge{prometheus.NewDesc(name, help, nil, prometheus.Labels{"channel": c.Name}), read})
	}
	count := func(state ledger.State) func(context.Context) (float64, error) {
		return func(ctx context.Context) (float64, error) {
			n, err := c.Ledger.CountChanges(ctx, state)
			return float64(n), err
		}
	}
	gauge("tufshard_ledger_up", "1 if the ledger answers. If not, the other gauges are absent.", func(ctx context.Context) (up float64, _ error) {
		if _, err := c.Ledger.Channel(ctx); err == nil {
			up = 1
		}
		return up, nil
	})
	gauge("tufshard_queue_depth", "Changes that wait to be signed.", count(ledger.Queued))
	gauge("tufshard_staged_changes", "Changes that wait for their stage's commit.", count(ledger.Staged))
	gauge("tufshard_next_expiry_seconds", "Until the first role of any repo expires in the store.", func(ctx context.Context) (float64, error) {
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
