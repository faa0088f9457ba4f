# Example Prometheus alerts. Add this file to rule_files, and scrape the daemons as job "udptund".
groups:
  - name: udptund
    rules:
      - alert: UdptundUnreachable
        expr: up{job="udptund"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "udptund on {{ $labels.instance }} does not answer"

      - alert: UdptundTunnelDown
        expr: udptund_tunnel_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.tunnel }} on {{ $labels.instance }} carries no traffic"
          description: "Run `udptund status {{ $labels.tunnel }}`."

      - alert: UdptundFellBack
        expr: max without (reason, receive_checksum, datapath) (udptund_tunnel_status{reason=~"path_drops_zero|path_corrupts"})
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The path of {{ $labels.tunnel }} on {{ $labels.instance }} does not carry zero checksums"
          description: "Traffic flows, with checksums. `udptund probe {{ $labels.tunnel }}` finds the router."

      - alert: UdptundLosingData
        expr: avg_over_time(udptund_tunnel_loss_ratio[5m]) > 0.02
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.tunnel }} on {{ $labels.instance }} loses {{ $value | humanizePercentage }} of its data ({{ $labels.direction }})"
          description: "`udptund status {{ $labels.tunnel }}` at the sending end names the cause."

      - alert: UdptundSteppedDown
        expr: udptund_tunnel_step == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.tunnel }} on {{ $labels.instance }} needs the step {{ $labels.step }} to get its data through"
          description: "Traffic flows, more slowly. `udptund status {{ $labels.tunnel }}` says what to look for."

      - alert: UdptundLegsFailing
        expr: udptund_tunnel_legs_failing_ratio > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the ways from {{ $labels.tunnel }} on {{ $labels.instance }} to its peer fail"
          description: "`udptund probe {{ $labels.tunnel }}` finds the router."

      - alert: UdptundFlapping
        expr: changes(udptund_tunnel_last_change_timestamp_seconds[30m]) > 6
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.tunnel }} on {{ $labels.instance }} keeps changing state"

      - alert: UdptundCorruption
        expr: increase(udptund_tunnel_drops_total{cause="crc_mismatch"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Damaged frames arrive on {{ $labels.tunnel }} on {{ $labels.instance }}"

      - alert: UdptundDropping
        expr: |
          sum without (cause) (rate(udptund_tunnel_drops_total[5m]))
            > 1 + 0.01 * sum without (direction) (rate(udptund_tunnel_packets_total[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.tunnel }} on {{ $labels.instance }} drops over 1% of its packets"

      - alert: UdptundNoBackup
        expr: udptund_tunnel_warning{kind="path_unusable"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "One of the paths of {{ $labels.tunnel }} on {{ $labels.instance }} cannot be used"
          description: "The tunnel works on another. `udptund status {{ $labels.tunnel }}` says which."

      - alert: UdptundSwitching
        expr: increase(udptund_tunnel_path_switches_total[30m]) > 4
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.tunnel }} on {{ $labels.instance }} keeps switching between its paths"

      - alert: UdptundMismatch
        expr: udptund_tunnel_warning{kind!~"data_lost|legs_failing|path_unusable"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.tunnel }} on {{ $labels.instance }} warns of {{ $labels.kind }}"
          description: "`udptund status {{ $labels.tunnel }}` says what to do."

      - alert: UdptundReloadFailed
        expr: udptund_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The configuration file on {{ $labels.instance }} is not the one that runs"
          description: "`udptund reload` says why. After a stop or a reboot, the daemon might not start."

  # Only metrics_peers peers have series of their own, so the rules that must see every peer use the overlay's totals.
  - name: udptund-overlays
    rules:
      - alert: UdptundOverlayInactive
        expr: udptund_overlay_active == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.overlay }} on {{ $labels.instance }} is not looked after"
          description: "Its packets pass untouched. `udptund status {{ $labels.overlay }}` says why."

      - alert: UdptundOverlayWarning
        expr: udptund_overlay_warning{kind!="overlay_inactive"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.overlay }} on {{ $labels.instance }} warns of {{ $labels.kind }}"
          description: "`udptund status {{ $labels.overlay }}` says what to do."

      - alert: UdptundOverlayPeersDown
        expr: sum without (state, peer) (udptund_overlay_peers{state="down"}) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.overlay }} on {{ $labels.instance }} cannot reach {{ $value }} of its peers"
          description: "`udptund status --problems {{ $labels.overlay }}` lists them."

      - alert: UdptundOverlayFellBack
        expr: udptund_overlay_peers_checksummed{reason=~"path_drops_zero|path_corrupts"} > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The paths to {{ $value }} of the peers of {{ $labels.overlay }} on {{ $labels.instance }} do not carry zero checksums"
          description: "Traffic flows, with checksums. `udptund status {{ $labels.overlay }}` lists the peers."

      - alert: UdptundOverlayPeersUnseen
        expr: udptund_overlay_peers_troubled > sum without (state, peer) (udptund_overlay_peers) - udptund_overlay_peers_omitted
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.overlay }} on {{ $labels.instance }} has {{ $value }} peers in trouble, which is more than metrics_peers"
          description: "Some have no alert of their own. `udptund status --problems {{ $labels.overlay }}` lists them all."

      - alert: UdptundPeerLosingData
        expr: avg_over_time(udptund_overlay_peer_loss_ratio[5m]) > 0.02
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.overlay }} on {{ $labels.instance }} loses {{ $value | humanizePercentage }} of its data with {{ $labels.remote }} ({{ $labels.direction }})"
          description: "`udptund status {{ $labels.overlay }} ADDRESS` at the sending end names the cause."

      - alert: UdptundPeerSteppedDown
        expr: udptund_overlay_peer_step == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.overlay }} on {{ $labels.instance }} needs the step {{ $labels.step }} to get its data to {{ $labels.remote }}"
          description: "Traffic flows, more slowly. `udptund status {{ $labels.overlay }} {{ $labels.remote }}` says what to look for."

      - alert: UdptundPeerLegsFailing
        expr: udptund_overlay_peer_legs_failing_ratio > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the ways from {{ $labels.instance }} to {{ $labels.remote }} fail"
          description: "`udptund probe {{ $labels.overlay }} {{ $labels.remote }}` finds the router."

      - alert: UdptundPeerWarning
        expr: udptund_overlay_peer_warning{kind!~"data_lost|legs_failing"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.overlay }} on {{ $labels.instance }} warns of {{ $labels.kind }} for {{ $labels.remote }}"
          description: "`udptund status {{ $labels.overlay }} {{ $labels.remote }}` says what to do."
