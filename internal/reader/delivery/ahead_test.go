package delivery

import (
	"math"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	"github.com/tufshard/tufshard/internal/reader/transport"
)

func TestUnverifiedLengthsCannotFillMemory(t *testing.T) {
	t.Parallel()
	var asked atomic.Int64
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { asked.Add(1) }))
	defer server.Close()
	client, err := transport.New(transport.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	sites, err := client.Mirrors(server.URL, "")
	if err != nil {
		t.Fatal(err)
	}
	round := &Round{Channel: &Channel{Sites: sites}}
	for _, c := range []struct{ length, requests int64 }{
		{-maxWaiting, 0}, {maxWaiting + 1, 0}, {maxWaiting - 1, 1}, {math.MaxInt64, 0}, {2, 0}, {1, 1},
	} {
		round.Parcel(Hashed{Path: "shard", Limit: c.length, Exact: true}).AskAhead(t.Context())
		if got := asked.Swap(0); got != c.requests {
			t.Errorf("a length of %d led to %d requests", c.length, got)
		}
	}
}
