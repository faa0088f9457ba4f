version: "2"

run:
  tests: true
  build-tags: [vmtest]
  timeout: 10m

linters:
  default: standard # errcheck, govet, ineffassign, staticcheck, unused
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errname
    - errorlint
    - forbidigo
    - gocheckcompilerdirectives
    - gocritic
    - godox
    - intrange
    - makezero
    - nilnesserr
    - nolintlint
    - predeclared
    - reassign
    - revive
    - unconvert
    - usestdlibvars
    - wastedassign
    - whitespace
  settings:
    # A path and the datapaths meet only in internal/datapath.
    depguard:
      rules:
        path:
          files: ["**/internal/path/**"]
          deny:
            - { pkg: github.com/udptund/udptund/internal/datapath/socket, desc: a path knows no datapath }
            - { pkg: github.com/udptund/udptund/internal/datapath/kernel, desc: a path knows no datapath }
        datapaths:
          files: ["**/internal/datapath/socket/**", "**/internal/datapath/kernel/**"]
          deny:
            - { pkg: github.com/udptund/udptund/internal/path$, desc: a datapath takes forwarding entries and knows no path }
    errcheck:
      exclude-functions:
        - (io.Closer).Close
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    forbidigo:
      forbid:
        - { pattern: '^t\.Skip(f|Now)?$', msg: a test that cannot run fails }
    govet:
      enable:
        - nilness
        - unusedwrite
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    generated: strict
    presets:
      - std-error-handling # Close, Flush, os.Remove and printing

formatters:
  enable:
    - gofmt
    - goimports
  settings:
    goimports:
      local-prefixes:
        - github.com/udptund/udptund

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
