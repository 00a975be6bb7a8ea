package keytest

import (
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/dev/bench/synth"
	"github.com/tufshard/tufshard/internal/keyholder/keyring"
	"github.com/tufshard/tufshard/internal/publish"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
)

// BenchmarkRotation compares replacing all three secrets with the channel's first publish.
func BenchmarkRotation(b *testing.B) {
	input := b.TempDir()
	check(synth.Config{Names: 2000, Records: 60000}.WriteChannel(input))
	var first, routine, revoking time.Duration
	for b.Loop() {
		c := publishtest.New(b, func(o *publish.InitOptions) { o.Bins = publish.DefaultBins })
		start := time.Now()
		must(c.Publish(b.Context(), publishtest.Read(b, input), publish.AddOptions{}))
		first += time.Since(start)
		for _, total := range []*time.Duration{&routine, &revoking} {
			start = time.Now()
			must(c.ChangeKeys(b.Context(), rotation(total == &revoking, "content", "freshness", "registrar"), &keyring.Offline{Dir: c.Config().OfflineKeys()}))
			*total += time.Since(start)
		}
	}
	b.ReportMetric(float64(routine)/float64(first), "rotate/publish")
	b.ReportMetric(float64(revoking)/float64(first), "revoke/publish")
}
