package service

import (
	"encoding/json/v2"
	"fmt"
	"testing"
	"time"

	"github.com/tufshard/tufshard/internal/publish/queue"
	"github.com/tufshard/tufshard/internal/publish/release"
	"github.com/tufshard/tufshard/internal/server/service/api"
)

func TestAnUploadIsDatedWhenItIsSigned(t *testing.T) {
	t.Parallel()
	f := newFixture(t).start(Options{NoIndexer: true})
	f.Add(noarch("undated", "1"))
	backdated := func(name string, size int) api.Request {
		return api.Records(name, "noarch", fmt.Appendf(nil,
			`{"%s-1-0.conda":{"name":%[1]q,"version":"1","build":"0","build_number":0,"size":%d,"indexed_timestamp":7}}`, name, size))
	}
	// round stages uploads, commits them an hour later, and says which files date from then.
	round := func(size int) string {
		for _, r := range []api.Request{f.archive("archive", "1"), upload("plain", "1"), upload("undated", "1"), backdated("backdated", 1), backdated("replaced", size)} {
			must(queue.Parse(t.Context(), f.Publisher, f.send(r, api.SendOptions{Stage: "s", Replace: true}).ID))
		}
		f.send(api.Commit("s"), api.SendOptions{})
		f.Advance(time.Hour)
		began := f.Now().UnixMilli()
		must(queue.Sign(t.Context(), f.Publisher))
		var listing struct {
			Files map[string]struct {
				Name string `json:"name"`
				Date int64  `json:"indexed_timestamp"`
			} `json:"packages.conda"`
		}
		if err := release.Finish(t.Context(), f.Publisher); err != nil || json.Unmarshal(f.File("noarch/repodata.json"), &listing) != nil {
			t.Fatalf("no listing: %v", err)
		}
		dated := map[string]bool{}
		for _, file := range listing.Files {
			dated[file.Name] = began <= file.Date && file.Date <= f.Now().UnixMilli()
		}
		return fmt.Sprint(dated)
	}
	if got := round(1); got != "map[archive:true backdated:true plain:true replaced:true undated:false]" {
		t.Errorf("at first: %s", got)
	}
	if got := round(2); got != "map[archive:false backdated:false plain:false replaced:true undated:false]" {
		t.Errorf("sent again: %s", got)
	}
}
