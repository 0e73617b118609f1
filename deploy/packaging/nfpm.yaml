# build.sh runs nfpm in a folder laid out as the tarball is.
name: shunt
arch: ${PACKAGE_ARCH}
version: ${PACKAGE_VERSION}
version_schema: none
release: "1"
section: net
priority: optional
maintainer: ${PACKAGE_MAINTAINER}
license: Apache-2.0
description: |-
  Node-level traffic steering by Istio, Consul and Envoy rules
  shunt steers the connections that workloads on a node open, with eBPF in the
  kernel and a proxy for HTTP, and with no sidecar or control plane.
contents:
  - {src: shunt, dst: /usr/bin/shunt, file_info: {mode: 0755}}
  - {src: shunt.service, dst: /usr/lib/systemd/system/shunt.service}
  - {src: shunt-generator, dst: /usr/lib/systemd/system-generators/shunt-generator, file_info: {mode: 0755}}
  - {dst: /etc/shunt, type: dir, file_info: {mode: 0755}}
  - {dst: /etc/shunt/rules, type: dir, file_info: {mode: 0755}}
  - {src: shunt.yaml, dst: /etc/shunt/shunt.yaml, type: config|noreplace}
  - {src: shunt.1.gz, dst: /usr/share/man/man1/shunt.1.gz}
  - {src: completions/shunt.bash, dst: /usr/share/bash-completion/completions/shunt}
  - {src: completions/shunt.fish, dst: /usr/share/fish/vendor_completions.d/shunt.fish}
  - {src: completions/shunt.zsh, dst: /usr/share/zsh/vendor-completions/_shunt, packager: deb}
  - {src: completions/shunt.zsh, dst: /usr/share/zsh/site-functions/_shunt, packager: rpm}
  - {src: LICENSE, dst: /usr/share/doc/shunt/copyright, packager: deb}
  - {src: LICENSE, dst: /usr/share/licenses/shunt/LICENSE, type: license, packager: rpm}
scripts:
  postinstall: ../scripts/postinstall.sh
  preremove: ../scripts/preremove.sh
  postremove: ../scripts/postremove.sh
rpm:
  buildhost: localhost
