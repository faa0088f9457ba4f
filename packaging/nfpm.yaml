# `make package` stages the files and sets ARCH, VERSION and DIST.
name: udptund
arch: ${ARCH}
platform: linux
version: ${VERSION}
release: 1
section: net
priority: optional
maintainer: The udptund authors <udptund@example.invalid>
license: MIT
description: |
  Self-healing VXLAN and Geneve over IPv6
  udptund looks after the kernel's own VXLAN and Geneve devices, and runs TUN
  and TAP tunnels of its own. It measures their loss, moves flows off a failing
  ECMP path, and sends zero UDP checksums only while the network carries them.
  It does not encrypt.
contents:
  - {src: "${DIST}/udptund-linux-${ARCH}", dst: /usr/bin/udptund, expand: true, file_info: {mode: 0755}}
  - {src: packaging/udptund.service, dst: /usr/lib/systemd/system/udptund.service}
  - {src: packaging/udptund.sysusers, dst: /usr/lib/sysusers.d/udptund.conf}
  - {src: packaging/firewalld.xml, dst: /usr/lib/firewalld/services/udptund.xml}
  - {src: packaging/ufw.profile, dst: /etc/ufw/applications.d/udptund, type: config}
  - {src: packaging/networkmanager.conf, dst: /usr/lib/NetworkManager/conf.d/90-udptund.conf}
  - {dst: /etc/udptund, type: dir}
  - {src: config.toml.example, dst: /usr/share/udptund/config.toml.example}
  - {src: packaging/alerts.yml, dst: /usr/share/udptund/alerts.yml}
  - {src: packaging/dashboard.json, dst: /usr/share/udptund/dashboard.json}
  - {src: "${DIST}/share/udptund.8.gz", dst: /usr/share/man/man8/udptund.8.gz, expand: true}
  - {src: "${DIST}/share/completion.bash", dst: /usr/share/bash-completion/completions/udptund, expand: true}
  - {src: "${DIST}/share/completion.fish", dst: /usr/share/fish/vendor_completions.d/udptund.fish, expand: true}
  - {src: "${DIST}/share/completion.zsh", dst: /usr/share/zsh/vendor-completions/_udptund, expand: true, packager: deb}
  - {src: "${DIST}/share/completion.zsh", dst: /usr/share/zsh/site-functions/_udptund, expand: true, packager: rpm}
  - {src: "docs/*.{md,svg}", dst: /usr/share/doc/udptund/}
  - {src: CHANGELOG.md, dst: /usr/share/doc/udptund/}
  - {src: LICENSE, dst: /usr/share/doc/udptund/copyright, packager: deb}
  - {src: LICENSE, dst: /usr/share/licenses/udptund/LICENSE, type: license, packager: rpm}
scripts:
  postinstall: packaging/postinstall.sh
  preremove: packaging/preremove.sh
