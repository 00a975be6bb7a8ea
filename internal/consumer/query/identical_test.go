package query_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tufshard/tufshard/internal/consumer/query"
	"github.com/tufshard/tufshard/internal/publish/publishtest"
	"github.com/tufshard/tufshard/internal/publish/release"
)

// TestAnswersAreTheSameWithAnyIndex takes random steps: releases, removals, whole
// and partial updates, and damage. After each it asks random questions.
func TestAnswersAreTheSameWithAnyIndex(t *testing.T) {
	w, random := newWorld(t), rand.New(rand.NewPCG(8, 8))
	pick := func(choices string) string {
		all := strings.Split(choices, ";")
		return all[random.IntN(len(all))]
	}
	const names, versions = "app;lib;ssl;ssl-extra;odd", "1;1.0;1.1a;1.1;1.10;2;1!0"
	spec := func(names string) string {
		return pick(names) + strings.ReplaceAll(pick(";; V; <V; >=V; V.*; !=V; >V,<2|1; * b1;[build_number=1]"), "V", pick(versions))
	}
	var files []string
	releaseOf := func() {
		r := record(pick(linux+";"+noarch), pick(names), pick(versions), spec(names), spec(names), spec(names))
		r.Build, r.BuildNumber = pick("b0;b1"), random.IntN(2)
		r.FileName = fmt.Sprintf("%s-%s-%d.conda", r.Name, r.Version, random.Uint32())
		w.Add(r)
		files = append(files, r.FileName)
	}
	damage := func() {
		if data, err := os.ReadFile(w.indexPath(linux)); err == nil {
			data[random.IntN(len(data))]++
			must(0, os.WriteFile(w.indexPath(linux), data, 0o600))
		}
	}
	remove := func() {
		if len(files) > 0 {
			must(release.Retract(t.Context(), w.Publisher, release.Remove, files[:1], release.RetractOptions{}))
			files = files[1:]
		}
	}
	steps := []func(){releaseOf, releaseOf, releaseOf, releaseOf, remove, damage, func() { w.index() }, func() { w.index() }, func() { w.index("app") }}
	total := 0
	for step := range 50 {
		steps[random.IntN(len(steps))]()
		for _, command := range []string{"search ", "whoneeds "} {
			matches, err := w.disagreement(command + spec(names+";*;*;s*"))
			if total += matches; err != nil {
				t.Fatalf("step %d: %v", step, err)
			}
		}
	}
	if total < 200 {
		t.Errorf("only %d matches were compared", total)
	}
}

func TestAnswersAreTheSameOnRealData(t *testing.T) {
	data := os.Getenv("TUFSHARD_TEST_DATA")
	if data == "" {
		t.Skip("TUFSHARD_TEST_DATA is not set")
	}
	w := emptyWorld(t)
	w.Options.Location, w.options.Subdirs = w.Public, []string{query.AllSubdirs}
	report := must(release.Publish(t.Context(), w.Publisher, publishtest.Read(t, filepath.Join(data, "conda-forge")), release.AddOptions{}))
	w.index()
	for _, question := range []string{"search *", "search numpy >=2 py312*", "search lib*[license=MIT]", "search ^py.*$ 1.*",
		"whoneeds openssl <3", "whoneeds python_abi 3.12.* *_cp312", "whoneeds *"} {
		matches, err := w.disagreement(question)
		if err != nil || matches == 0 || w.Notes() != "" || question == "search *" && matches != report.Added {
			t.Errorf("%s: %d matches, %v, %q", question, matches, err, w.Notes())
		}
	}
}
