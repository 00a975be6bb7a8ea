package rekey_test

import (
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/dev/bench/synth"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/rekey"
	"github.com/tufshard/tufshard/internal/publish/release"
)

// BenchmarkRotation compares replacing all three secrets with the channel's first publish.
func BenchmarkRotation(b *testing.B) {
	input := b.TempDir()
	check(synth.Config{Names: 2000, Records: 60000}.WriteChannel(input))
	var first, routine, revoking time.Duration
	for b.Loop() {
		c := publishtest.New(b, func(o *publish.InitOptions) { o.Bins = publish.DefaultBins })
		start := time.Now()
		must(release.Publish(b.Context(), c.Publisher, publishtest.Read(b, input), release.AddOptions{}))
		first += time.Since(start)
		for _, total := range []*time.Duration{&routine, &revoking} {
			start = time.Now()
			must(rekey.Change(b.Context(), c.Publisher, rotation(total == &revoking, "content", "freshness", "registrar"), &keyring.Offline{Dir: c.Config.OfflineKeys()}))
			*total += time.Since(start)
		}
	}
	b.ReportMetric(float64(routine)/float64(first), "rotate/publish")
	b.ReportMetric(float64(revoking)/float64(first), "revoke/publish")
}
