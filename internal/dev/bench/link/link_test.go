package link

import (
	"testing"
	"time"
)

func frameOf(payload int) []byte {
	frame := make([]byte, frameHeader+segmentHeaders+payload)
	frame[frameHeader], frame[frameHeader+9], frame[frameHeader+32] = 0x45, 6, 8<<4
	return frame
}

func TestPacketsQueueAndAreCounted(t *testing.T) {
	var way direction
	shape, now := Shape{RoundTrip: 40 * time.Millisecond, Megabits: 8}, time.Now()
	// Forty segments with their headers are 60,000 bytes, which take 60 ms.
	for _, want := range []time.Duration{80 * time.Millisecond, 140 * time.Millisecond} {
		if arrives, ok := way.admit(frameOf(40*segment), shape, now); !ok || arrives.Sub(now) != want {
			t.Errorf("arrives after %v, not %v", arrives.Sub(now), want)
		}
	}
	if _, ok := way.admit(frameOf(1), shape, now); ok {
		t.Error("the queue has no end")
	}
	if _, ok := way.admit(frameOf(1), Shape{Loss: 1}, now.Add(time.Second)); ok {
		t.Error("nothing is lost")
	}
	if got := way.payload.Load(); got != 80*segment+2 {
		t.Errorf("counted %d bytes", got)
	}
}
