# No test or benchmark may ask a real machine for its role.
export AWS_EC2_METADATA_DISABLED := true
export GOTOOLCHAIN := go1.27.3

COMMIT := $(shell git rev-parse --short=12 HEAD 2>/dev/null)
VERSION ?= $(shell git describe --tags --match 'v*' --dirty 2>/dev/null || echo dev)
STAMP := -X main.commit=$(COMMIT) -X main.version=$(VERSION)
WHEELS := dist
SCRIPTS := internal/dev/scripts
# A module of its own, which ./... does not reach.
KMS := packaging/tufshard-kms

# Only the packages that have interop tests, so that no others are linked.
INTEROP = $(sort $(dir $(shell grep -rl --include='*_test.go' --exclude-dir=.tools --exclude-dir=$(notdir $(KMS)) '^func TestInterop' .)))

# The race detector slows tenfold the inner loops of SQLite, zstd and Ed25519, which only compute.
# Name no package here that synchronises for others, or the detector reports races that are none.
UNWATCHED := modernc.org/sqlite/lib crypto/internal/fips140/edwards25519/... \
	github.com/klauspost/compress/zstd github.com/klauspost/compress/huff0
RACEFLAGS := -race -timeout 30m -gcflags=modernc.org/...=-d=checkptr=0 $(UNWATCHED:%=-gcflags='%=-race=false -d=checkptr=0 -dwarf=false')
# Those must allocate in the general way, which tells the detector that memory is new.
RACE = GORACE=atexit_sleep_ms=0 GOEXPERIMENT=nosizespecializedmalloc CGO_ENABLED=1 go test $(RACEFLAGS) $(TESTFLAGS)

.PHONY: build kms test race race-quick demo interop bench lint cross wheel dist clean

build:
	CGO_ENABLED=0 go build -ldflags '$(STAMP)' -o bin/ ./cmd/tufshard

kms:
	CGO_ENABLED=0 go build -C $(KMS) -ldflags '-s -w' -o '$(CURDIR)/bin/' .

test:
	CGO_ENABLED=0 go test $(TESTFLAGS) ./...

race:
	$(RACE) ./...

# What shares memory between goroutines. The command line's scripts reach that in the other packages.
race-quick:
	$(RACE) -skip '^Test(SameAsGoTUF|EveryWriteCanFail)$$' ./client/... $(addprefix ./internal/,base/... reader/... state/... server/... tuf/trust \
		publish/txn consumer/proxy consumer/verify consumer/condaplugin)
	$(RACE) -run '^TestScripts$$' ./cmd/tufshard

demo: build
	@sh $(SCRIPTS)/demo.sh

# One package at a time, because a test restarts PostgreSQL.
interop:
	$(SCRIPTS)/with-services.sh -- env CGO_ENABLED=0 go test -tags interop -p 1 -count=1 -run '^TestInterop' $(TESTFLAGS) $(INTEROP)
	CGO_ENABLED=0 go test -C $(KMS) -tags interop -vet=off -count=1 $(TESTFLAGS) .

# Quiet, so that standard output is only the report.
bench:
	@CGO_ENABLED=0 go build -ldflags '$(STAMP)' -o bin/ ./cmd/tufshard ./internal/dev/bench/cmd/...
	@$(MAKE) -s wheel WHEELS=bin >&2
	@$(SCRIPTS)/with-services.sh python conda nginx -- bin/bench -wheel bin/*.whl $(BENCHFLAGS)

lint:
	$(SCRIPTS)/lint.sh

cross:
	CGO_ENABLED=0 go run ./internal/dev/cross

# One wheel only, so that dist/*.whl names it.
wheel:
	rm -f '$(WHEELS)'/tufshard-*.whl
	VERSION='$(VERSION)' python3 -m pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir '$(WHEELS)' .

dist:
	$(SCRIPTS)/dist.sh '$(VERSION)' '$(STAMP)'

clean:
	rm -rf bin dist
