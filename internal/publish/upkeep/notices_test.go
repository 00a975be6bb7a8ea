package upkeep_test

import (
	"slices"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/conda/notices"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/treetest"
	"github.com/tufshard/tufshard/internal/publish/upkeep"
)

func TestNoticesComeAndGo(t *testing.T) {
	c := publishtest.New(t)
	messages := func() (all []string) {
		for _, n := range treetest.Checked(notices.Decode(c.File(layout.Notices)))(t) {
			all = append(all, n.Message)
		}
		return all
	}
	c.Post("expired")
	c.Advance(2 * time.Hour)
	first, second := c.Post("first"), c.Post("second")
	if got := messages(); !slices.Equal(got, []string{"second", "first"}) {
		t.Errorf("the notices are %q", got)
	}
	treetest.Succeed(t, upkeep.RemoveNotice(t.Context(), c.Publisher, first))
	treetest.Succeed(t, upkeep.RemoveNotice(t.Context(), c.Publisher, second))
	if got := string(c.File(layout.Notices)); got != `{"notices":[]}` {
		t.Errorf("the file is %s", got)
	}
}
