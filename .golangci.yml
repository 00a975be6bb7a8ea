version: "2"

run:
  build-tags: [interop]

linters:
  default: standard
  disable: [govet] # lint.sh runs go vet itself
  enable:
    - bodyclose
    - depguard
    - errorlint
    - forbidigo
    - gocritic
    - misspell
    - nilerr
    - revive
    - rowserrcheck
    - unconvert
    - usestdlibvars
  settings:
    depguard:
      # The order of the parts: see docs/architecture.md. A rule names the parts that
      # may not import one. Tests and the packages that help them (*test) are free.
      rules:
        codec:
          files: ["**/internal/base/**", "!$test", "!**/*test/*.go"]
          deny: [{pkg: github.com/tufshard/tufshard/internal/codec}]
        tuf:
          files: ["**/internal/{base,codec}/**", "!$test", "!**/*test/*.go"]
          deny: [{pkg: github.com/tufshard/tufshard/internal/tuf}]
        conda:
          files: ["**/internal/{base,codec,tuf}/**", "!$test", "!**/*test/*.go"]
          deny: [{pkg: github.com/tufshard/tufshard/internal/conda}]
        reader:
          files: ["**/internal/{base,codec,tuf,conda}/**", "!$test", "!**/*test/*.go"]
          deny: [{pkg: github.com/tufshard/tufshard/internal/reader}]
        state:
          files: ["**/internal/{base,codec,tuf,conda,reader}/**", "!$test", "!**/*test/*.go"]
          deny: [{pkg: github.com/tufshard/tufshard/internal/state}]
        keyholder:
          files: ["**/internal/{base,codec,tuf,conda,reader,state}/**", "!$test", "!**/*test/*.go"]
          deny: [{pkg: github.com/tufshard/tufshard/internal/keyholder}]
        consumer:
          files: ["**/internal/{base,codec,tuf,conda,reader,state,keyholder,publish}/**", "!$test", "!**/*test/*.go"]
          deny: [{pkg: github.com/tufshard/tufshard/internal/consumer}]
        publish:
          files: ["**/internal/{base,codec,tuf,conda,reader,state,keyholder,consumer}/**", "!$test", "!**/*test/*.go"]
          deny: [{pkg: github.com/tufshard/tufshard/internal/publish}]
        server:
          files: ["**/internal/{base,codec,tuf,conda,reader,state,keyholder,consumer,publish}/**", "!$test", "!**/*test/*.go"]
          deny: [{pkg: github.com/tufshard/tufshard/internal/server}]
        dev:
          files: ["$all", "!**/internal/dev/**", "!$test", "!**/*test/*.go"]
          deny: [{pkg: github.com/tufshard/tufshard/internal/dev}]
        # The public packages for whole jobs stand on the parts.
        top:
          files: ["**/internal/{base,codec,tuf,conda,reader,state,keyholder,consumer,publish}/**", "!$test", "!**/*test/*.go"]
          deny:
            - pkg: github.com/tufshard/tufshard/client
            - pkg: github.com/tufshard/tufshard/publisher
        # These know neither TUF nor signing.
        base:
          files: ["**/internal/{base,codec}/**", "!$test", "!**/*test/*.go"]
          deny:
            - pkg: github.com/theupdateframework
            - pkg: github.com/tufshard/tufshard/keys
            - pkg: github.com/tufshard/tufshard/subrepo
            - pkg: github.com/tufshard/tufshard/toplevel
        # The client, and all that it imports, stays free of databases, queues, buckets and KMSs.
        client:
          files: ["**/{client,subrepo/shard}/**", "**/internal/{base,codec,tuf,conda,reader,consumer/audit,state/auditfile}/**", "!$test", "!**/*test/*.go"]
          deny:
            - pkg: database/sql
            - pkg: modernc.org/sqlite
            - pkg: github.com/jackc/pgx
            - pkg: github.com/riverqueue/river
            - pkg: github.com/minio/minio-go
            - pkg: github.com/twmb/franz-go
            - pkg: github.com/tufshard/tufshard/keys
            - pkg: github.com/tufshard/tufshard/internal/state/config
            - pkg: github.com/tufshard/tufshard/internal/state/ledger
            - pkg: github.com/tufshard/tufshard/internal/state/store
            - pkg: github.com/tufshard/tufshard/internal/keyholder
            - pkg: github.com/tufshard/tufshard/internal/publish
            - pkg: github.com/tufshard/tufshard/internal/server
        # The workflow reads only through its supplier.
        seam:
          files: ["**/internal/reader/channel/workflow.go", "!$test", "!**/*test/*.go"]
          deny:
            - pkg: net/http
            - pkg: github.com/tufshard/tufshard/internal/reader/transport
            - pkg: github.com/tufshard/tufshard/internal/reader/prefetch
    forbidigo:
      analyze-types: true
      forbid:
        - {pattern: '^fault\.ExitCode$', msg: an exit code only ends the program; use fault.KindOf}
        - {pattern: '^os\.Rename$', msg: use package atomicfile}
  exclusions:
    generated: strict
    presets: [std-error-handling]
    rules:
      - {linters: [forbidigo], path: '_test\.go$|test/[^/]*$|^internal/dev/'}
      - {linters: [forbidigo], path: ^cmd/, text: ExitCode}
      - {linters: [forbidigo], path: ^internal/base/atomicfile/}

formatters:
  enable: [gofmt, gci] # goimports would run the go command for every file
  settings:
    gci:
      sections: [standard, default, prefix(github.com/tufshard/tufshard)]
