package main

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"
)

// A link of the form [`name`](file) leads to the file that declares the name.
func TestTheArchitecturePageLeadsToTheCode(t *testing.T) {
	const docs = "../../docs"
	page, err := os.ReadFile(filepath.Join(docs, "architecture.md"))
	links := regexp.MustCompile(`\[(?:`+"`"+`(\w+)`+"`"+`|[^]]*)\]\((\.\./[^)]+)\)`).FindAllSubmatch(page, -1)
	if len(links) < 9+7 {
		t.Fatalf("%d links for nine steps and seven invariants: %v", len(links), err)
	}
	for _, link := range links {
		name, path := string(link[1]), filepath.Join(docs, string(link[2]))
		code, _ := os.ReadFile(path)
		if _, err := os.Stat(path); err != nil {
			t.Error(err)
		} else if name != "" && !regexp.MustCompile(`(?m)^(type|func( \(.*?\))?) `+name+`\b`).Match(code) {
			t.Errorf("%s does not declare %s", path, name)
		}
	}
}
