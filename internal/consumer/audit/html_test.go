package audit_test

import (
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/base/layout"
	"github.com/tufshard/tufshard/internal/consumer/audit/render"
	"github.com/tufshard/tufshard/subrepo"
)

func TestThePageHasEveryFindingAsText(t *testing.T) {
	c := newChannel(t)
	f := c.open(layout.Package("app"))
	const findings = 25
	for i := range findings {
		f.targets[`<img src=x onerror="alert(1)">`+strings.Repeat("!", i)] = subrepo.Target{}
	}
	f.sign()
	var out strings.Builder
	check(render.HTML(&out, c.audit()))
	page := out.String()
	if strings.Contains(page, "<img") || strings.Count(page, "&lt;img") != findings {
		t.Errorf("the findings are not all there as text:\n%s", page)
	}
	for _, want := range []string{"healthy, with 25 hints", "Chain of trust", "Timestamps", "<rect"} {
		if !strings.Contains(page, want) {
			t.Errorf("the page lacks %q", want)
		}
	}
}
