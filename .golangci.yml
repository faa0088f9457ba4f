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
    # The layers, lowest first: wire, host, datapath, path, core, tunnel, daemon, lab. A package may import only
    # from its own layer and those below. Tests are exempt, since they use the lab. docs/architecture.md has the map.
    depguard:
      rules:
        wire:
          files: ["${config-path}/internal/wire/**", "${config-path}/integrity/**", "!$test"]
          deny:
            - { pkg: github.com/udptund/udptund/internal/host, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/internal/datapath, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/internal/health, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/internal/path, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/keepalive, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/pathprobe, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/internal/core, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/internal/explain, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/tunnel, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/internal/daemon, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/internal/lab, desc: a higher layer }
        host:
          files: ["${config-path}/internal/host/**", "!$test"]
          deny:
            - { pkg: github.com/udptund/udptund/internal/datapath, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/internal/health, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/internal/path, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/keepalive, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/pathprobe, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/internal/core, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/internal/explain, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/tunnel, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/internal/daemon, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/internal/lab, desc: a higher layer }
        datapath:
          files: ["${config-path}/internal/datapath/**", "${config-path}/internal/health/**", "!$test"]
          deny:
            - { pkg: github.com/udptund/udptund/internal/path, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/keepalive, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/pathprobe, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/internal/core, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/internal/explain, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/tunnel, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/internal/daemon, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/internal/lab, desc: a higher layer }
        path:
          files: ["${config-path}/internal/path/**", "${config-path}/keepalive/**", "${config-path}/pathprobe/**", "!$test"]
          deny:
            - { pkg: github.com/udptund/udptund/internal/core, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/internal/explain, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/tunnel, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/internal/daemon, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/internal/lab, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/internal/datapath/socket, desc: a path knows no datapath }
            - { pkg: github.com/udptund/udptund/internal/datapath/kernel, desc: a path knows no datapath }
        core:
          files: ["${config-path}/internal/core/**", "${config-path}/internal/explain/**", "!$test"]
          deny:
            - { pkg: github.com/udptund/udptund/tunnel, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/internal/daemon, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/internal/lab, desc: a higher layer }
        tunnel:
          files: ["${config-path}/tunnel/**", "!$test"]
          deny:
            - { pkg: github.com/udptund/udptund/internal/daemon, desc: a higher layer }
            - { pkg: github.com/udptund/udptund/internal/lab, desc: a higher layer }
        daemon:
          files: ["${config-path}/internal/daemon/**", "!$test"]
          deny:
            - { pkg: github.com/udptund/udptund/internal/lab, desc: a higher layer }
        # These public packages build on any system, so of ours they may import only what is pure.
        portable:
          list-mode: lax
          files: ["${config-path}/keepalive/**", "${config-path}/pathprobe/**", "${config-path}/integrity/**", "!$test"]
          allow:
            - github.com/udptund/udptund/internal/path/probing
            - github.com/udptund/udptund/internal/wire
          deny:
            - { pkg: github.com/udptund/udptund/internal/, desc: not known to be pure }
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
