package kafka

import (
	"log/slog"
	"reflect"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"
)

func TestOnlyWellFormedUpdatesAreWanted(t *testing.T) {
	bus := &Bus{channel: "ours", log: slog.New(slog.DiscardHandler)}
	wanted := func(messages ...string) Wanted {
		var records []*kgo.Record
		for _, message := range messages {
			records = append(records, &kgo.Record{Value: []byte(message)})
		}
		return bus.wantedBy(records)
	}
	got := wanted(`{"type":"update","package":"a"}`, `{"version":1,"channel":"ours","type":"update","package":"b"}`,
		"", "null", "\xff", `{"type":"update"}`, `{"type":"update","package":"../c"}`, `{"type":"update","package":"d","version":2}`,
		`{"type":"update","package":"e","records":{}}`, `{"type":"update","package":"f","channel":"theirs"}`, `{"type":"remove","package":"g"}`,
		`{"type":"full_index","package":"h"}`, `{"type":"full_index"}`+strings.Repeat(" ", maxUpdateSize))
	if want := (Wanted{Packages: map[string]bool{"a": true, "b": true}}); !reflect.DeepEqual(got, want) || !wanted(`{"type":"full_index"}`).All {
		t.Errorf("got %+v", got)
	}
}
