package service

import (
	"maps"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/tufshard/tufshard/internal/server/service/api"
	"github.com/tufshard/tufshard/internal/state/ledger"
)

func TestOpenAPIMatchesTheCode(t *testing.T) {
	var doc struct {
		Paths      map[string]map[string]struct{ Security *[]map[string]any }
		Components map[string]map[string]struct {
			Required   any
			Properties map[string]any
		}
	}
	text := must(os.ReadFile("../../../docs/openapi.yaml"))
	if err := yaml.Unmarshal(text, &doc); err != nil {
		t.Fatal(err)
	}
	described, served := map[string]access{}, map[string]access{"GET /": readers} // the pages are served with the tree
	for path, methods := range doc.Paths {
		for method, operation := range methods {
			who := withToken
			if operation.Security != nil && uploaders[strings.ToUpper(method)+" "+path] == nil { // those differ only in how they send a token
				who = map[bool]access{true: anybody, false: readers}[len(*operation.Security) == 0]
			}
			described[strings.ToUpper(method)+" "+path] = who
		}
	}
	for _, route := range new(channel).routeTable() {
		served[route.pattern] = route.access
	}
	for pattern := range uploaders {
		served[pattern] = withToken
	}
	if !maps.Equal(described, served) {
		t.Errorf("described: %v\nserved: %v", described, served)
	}

	for _, body := range []any{api.Change{}, api.Result{}, api.Retraction{}, api.Selector{}, api.Stage{}, api.Caller{}, api.Status{}, api.Problem{}, ledger.Entry{}} {
		var all []string
		var required []any
		for field := range reflect.TypeOf(body).Fields() {
			name, optional := strings.CutSuffix(field.Tag.Get("json"), ",omitzero")
			if all = append(all, name); !optional {
				required = append(required, name)
			}
		}
		schema := doc.Components["schemas"][reflect.TypeOf(body).Name()]
		listed, _ := schema.Required.([]any)
		if slices.Sort(all); !slices.Equal(all, slices.Sorted(maps.Keys(schema.Properties))) || !slices.Equal(required, listed) {
			t.Errorf("%T has %v, of which %v always; its schema is %v", body, all, required, schema)
		}
	}
	for _, ref := range regexp.MustCompile(`#/components/(\w+)/(\w+)`).FindAllStringSubmatch(string(text), -1) {
		if _, found := doc.Components[ref[1]][ref[2]]; !found {
			t.Errorf("%s leads nowhere", ref[0])
		}
	}
}
