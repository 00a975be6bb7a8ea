version: "2"

run:
  build-tags: [interop]

linters:
  default: standard
  enable:
    - bodyclose
    - depguard
    - errorlint
    - gocritic
    - misspell
    - nilerr
    - revive
    - rowserrcheck
    - unconvert
    - usestdlibvars
  settings:
    depguard:
      rules:
        # The client, and all that it imports, stays free of the publisher's libraries.
        client:
          files:
            - "**/client/**"
            - "**/subrepo/**"
            - "**/internal/{base,codec,tuf,conda,reader}/**"
            - "!$test"
          deny:
            - pkg: database/sql
            - pkg: modernc.org/sqlite
            - pkg: github.com/jackc/pgx
            - pkg: github.com/riverqueue/river
            - pkg: github.com/minio/minio-go
            - pkg: github.com/twmb/franz-go
            - pkg: github.com/tufshard/tufshard/internal/state/ledger
            - pkg: github.com/tufshard/tufshard/internal/publish
            - pkg: github.com/tufshard/tufshard/internal/state/store
  exclusions:
    generated: strict
    presets: [std-error-handling]

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/tufshard/tufshard]
