export GOTOOLCHAIN := go1.27.3

COMMIT := $(shell git rev-parse --short=12 HEAD 2>/dev/null)
VERSION ?= $(shell git describe --tags --match 'v*' --dirty 2>/dev/null || echo dev)
STAMP := -X main.commit=$(COMMIT) -X main.version=$(VERSION)
SCRIPTS := internal/dev/scripts

# Only the packages that have interop tests, so that no others are linked.
INTEROP = $(sort $(dir $(shell grep -rl --include='*_test.go' --exclude-dir=.tools '^func TestInterop' .)))

.PHONY: build test demo interop bench lint cross dist clean

build:
	CGO_ENABLED=0 go build -ldflags '$(STAMP)' -o bin/ ./cmd/tufshard

test:
	go test $(TESTFLAGS) ./...

demo: build
	@sh $(SCRIPTS)/demo.sh

# One package at a time, because a test restarts PostgreSQL.
interop:
	$(SCRIPTS)/with-services.sh -- go test -tags interop -p 1 -count=1 -run '^TestInterop' $(TESTFLAGS) $(INTEROP)

# Quiet, so that standard output is only the report.
bench:
	@CGO_ENABLED=0 go build -ldflags '$(STAMP)' -o bin/ ./cmd/tufshard ./internal/dev/bench/cmd/...
	@$(SCRIPTS)/with-services.sh python -- bin/bench $(BENCHFLAGS)

lint:
	$(SCRIPTS)/lint.sh

cross:
	CGO_ENABLED=0 GOOS=darwin GOARCH=arm64 go build ./...
	CGO_ENABLED=0 GOOS=windows GOARCH=amd64 go build ./...

dist:
	$(SCRIPTS)/dist.sh '$(VERSION)' '$(STAMP)'

clean:
	rm -rf bin dist
