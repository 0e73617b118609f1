version: "2"
run:
  allow-parallel-runners: true
linters:
  default: standard
  enable:
    - copyloopvar
    - depguard
    - errorlint
    - gocritic
    - misspell
    - nolintlint
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    misspell:
      ignore-rules: [cancelled]
    nolintlint:
      require-explanation: true
      require-specific: true
    depguard:
      # Imports run one way: see docs/architecture.md.
      rules:
        bpf:
          files: ["**/bpf/*.go", "!$test"]
          deny:
            - {pkg: shunt/, desc: bpf imports nothing of ours}
        loader:
          list-mode: lax
          files: ["**/loader/**", "!$test"]
          allow: [shunt/bpf, shunt/internal/bpffs, shunt/loader]
          deny:
            - {pkg: shunt/, desc: loader knows programs and pins but no rules}
            - {pkg: github.com/cilium/ebpf/rlimit, desc: "it calls bpf(2) at every start, which kills shunt exec under a unit's SystemCallFilter="}
        maps:
          list-mode: lax
          files: ["**/maps/**", "!$test"]
          allow: [shunt/bpf, shunt/config/model, shunt/config/plan, shunt/internal/spread, shunt/maps]
          deny:
            - {pkg: shunt/, desc: maps turns a plan into kernel tables and no more}
        config:
          list-mode: lax
          files: ["**/config/**", "!$test"]
          allow: [shunt/config]
          deny:
            - {pkg: shunt/, desc: config is pure}
            - {pkg: github.com/cilium/ebpf, desc: config does not touch the kernel}
            - {pkg: github.com/vishvananda, desc: config does not touch the network}
        l7:
          list-mode: lax
          files: ["**/l7/**", "!$test"]
          allow: [shunt/config/model, shunt/config/plan, shunt/internal/census, shunt/internal/descriptor, shunt/internal/fair, shunt/internal/percore, shunt/internal/sockaddr, shunt/internal/meter, shunt/internal/nodeaddr, shunt/internal/spread, shunt/l7]
          deny:
            - {pkg: shunt/, desc: the proxy runs a plan and knows no dialect and no kernel table}
        internal:
          files: ["${base-path}/internal/**", "!$test"]
          deny:
            - {pkg: shunt/daemon, desc: "internal/ lies below the daemon; what only commands use goes in cmd/shunt/internal"}
            - {pkg: shunt/cmd, desc: internal/ lies below the commands}
            - {pkg: shunt/test, desc: the product does not import its tests}
        daemon:
          files: ["**/daemon/**", "!$test"]
          deny:
            - {pkg: shunt/cmd, desc: commands use the daemon and not the reverse}
            - {pkg: shunt/test, desc: the product does not import its tests}
  exclusions:
    presets: [std-error-handling]
formatters:
  enable: [gofmt]
