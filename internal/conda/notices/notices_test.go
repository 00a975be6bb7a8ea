package notices

import (
	"slices"
	"strings"
	"testing"
	"time"
)

func TestOnlyPlainNoticesPass(t *testing.T) {
	good := New("Zwei Zeilen\n\tfür alle", "critical", time.Unix(0, 0), time.Hour)
	file, err := Encode([]Notice{good})
	if all, decodeErr := Decode(file); err != nil || decodeErr != nil || !slices.Equal(all, []Notice{good}) || good.ExpiresAt != "1970-01-01T01:00:00+00:00" {
		t.Errorf("%s gives %v: %v, %v", file, all, err, decodeErr)
	}
	for _, spoil := range []func(*Notice){
		func(n *Notice) { n.Message = " " },
		func(n *Notice) { n.Message = strings.Repeat("x", MaxMessage+1) },
		func(n *Notice) { n.Message = "\x1b[2J" },
		func(n *Notice) { n.Message = "\xff" },
		func(n *Notice) { n.ID = "a\nb" },
		func(n *Notice) { n.Level = "loud" },
		func(n *Notice) { n.ExpiresAt = "soon" },
	} {
		bad := good
		spoil(&bad)
		if _, err := Encode([]Notice{good, bad}); err == nil {
			t.Errorf("it takes %.80q", bad)
		}
	}
	if _, err := Encode(slices.Repeat([]Notice{good}, MaxNotices+1)); err == nil {
		t.Error("it takes too many")
	}
	if _, err := Decode(append(file, strings.Repeat(" ", MaxSize)...)); err == nil {
		t.Error("it takes too large a file")
	}
}
