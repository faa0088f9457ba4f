# For `promtool test rules`. The overlay "sick" has three peers in trouble, and series for only one.
rule_files: [../../../../packaging/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'udptund_overlay_active{overlay="off"}', values: 0x20}
      - {series: 'udptund_overlay_warning{overlay="off", kind="overlay_inactive"}', values: 1x20}

      - {series: 'udptund_overlay_active{overlay="well"}', values: 1x20}
      - {series: 'udptund_overlay_peers{overlay="well", state="up", peer="udptund"}', values: 500x20}
      - {series: 'udptund_overlay_peers{overlay="well", state="down", peer="udptund"}', values: 0x20}
      - {series: 'udptund_overlay_peers_omitted{overlay="well"}', values: 499x20}
      - {series: 'udptund_overlay_peers_troubled{overlay="well"}', values: 0x20}
      - {series: 'udptund_overlay_peers_checksummed{overlay="well", reason="path_drops_zero"}', values: 0x20}
      - {series: 'udptund_overlay_peers_checksummed{overlay="well", reason="peer_refuses"}', values: 9x20}
      - {series: 'udptund_overlay_peer_loss_ratio{overlay="well"}', values: 0.01x20}

      - {series: 'udptund_overlay_peers{overlay="sick", state="up", peer="udptund"}', values: 498x20}
      - {series: 'udptund_overlay_peers{overlay="sick", state="down", peer="udptund"}', values: 2x20}
      - {series: 'udptund_overlay_peers_omitted{overlay="sick"}', values: 499x20}
      - {series: 'udptund_overlay_peers_troubled{overlay="sick"}', values: 3x20}
      - {series: 'udptund_overlay_peers_checksummed{overlay="sick", reason="path_drops_zero"}', values: 1x20}
      - {series: 'udptund_overlay_peer_loss_ratio{overlay="sick"}', values: 0.03x20}
    promql_expr_test:
      - expr: count by (alertname, overlay) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="UdptundOverlayInactive", overlay="off"}', value: 1}
          - {labels: '{alertname="UdptundOverlayPeersDown", overlay="sick"}', value: 1}
          - {labels: '{alertname="UdptundOverlayPeersUnseen", overlay="sick"}', value: 1}
          - {labels: '{alertname="UdptundOverlayFellBack", overlay="sick"}', value: 1}
          - {labels: '{alertname="UdptundPeerLosingData", overlay="sick"}', value: 1}
