// Package schema is the generated reader and builder of index.fbs.
package schema

//go:generate flatc --go --gen-onefile --go-namespace schema index.fbs
//go:generate gofmt -w index_generated.go
