# promtool test rules monitoring/alerts_test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: a healthy node and a follower
    interval: 1m
    input_series:
      - {series: 'up{job="o", instance="a"}', values: 1x20}
      - {series: 'consensus_rcanopus_can_order{job="o", instance="a", channel="c"}', values: 1x20}
      - {series: 'participation_consensus_relation{job="o", instance="a", channel="c"}', values: 1x20}
      - {series: 'participation_status{job="o", instance="a", channel="c"}', values: 1x20}
      - {series: 'consensus_rcanopus_groups{job="o", instance="a", channel="c"}', values: 3x20}
      - {series: 'consensus_rcanopus_active_groups{job="o", instance="a", channel="c"}', values: 3x20}
      - {series: 'consensus_rcanopus_spare_superleaves{job="o", instance="a", channel="c"}', values: 1x20}
      - {series: 'consensus_rcanopus_silent_nodes{job="o", instance="a", channel="c"}', values: 0x20}
      - {series: 'ledger_blockchain_height{job="o", instance="a", channel="c"}', values: 0+10x20}
      - {series: 'consensus_rcanopus_leader_changes_total{job="o", instance="a", channel="c"}', values: 0x20}
      - {series: 'consensus_rcanopus_elections_total{job="o", instance="a", channel="c"}', values: 1x20}
      - {series: 'consensus_rcanopus_cycles_total{job="o", instance="a", channel="c", outcome="assisted"}', values: 0x20}
      - {series: 'consensus_rcanopus_cycles_total{job="o", instance="a", channel="c", outcome="unassisted"}', values: 0+10x20}
      - {series: 'ledger_blockstorage_commit_time_bucket{job="o", instance="a", channel="c", le="0.1"}', values: 0+10x20}
      - {series: 'ledger_blockstorage_commit_time_bucket{job="o", instance="a", channel="c", le="1"}', values: 0+10x20}
      - {series: 'ledger_blockstorage_commit_time_bucket{job="o", instance="a", channel="c", le="+Inf"}', values: 0+10x20}
      - {series: 'certificate_expiration_timestamp_seconds{job="o", instance="a", role="tls"}', values: 9000000x20}
      - {series: 'consensus_rcanopus_can_order{job="o", instance="b", channel="c"}', values: 0x20}
      - {series: 'participation_consensus_relation{job="o", instance="b", channel="c"}', values: 2x20}
      - {series: 'up{job="o", instance="no-orderer"}', values: 0x20}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples: []
  - name: a stall is one alert
    interval: 1m
    input_series:
      - {series: 'consensus_rcanopus_can_order{job="o", instance="a", channel="c"}', values: 0x20}
      - {series: 'participation_consensus_relation{job="o", instance="a", channel="c"}', values: 1x20}
      - {series: 'consensus_rcanopus_can_order{job="o", instance="b", channel="c"}', values: 0x20}
      - {series: 'participation_consensus_relation{job="o", instance="b", channel="c"}', values: 1x20}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="RCanopusChannelStalled"}', value: 1}
  - name: a node with every fault
    interval: 1m
    input_series:
      - {series: 'up{job="o", instance="a"}', values: 1x20}
      - {series: 'consensus_rcanopus_can_order{job="o", instance="a", channel="c"}', values: 0x20}
      - {series: 'participation_consensus_relation{job="o", instance="a", channel="c"}', values: 1x20}
      - {series: 'participation_status{job="o", instance="a", channel="c"}', values: 1x20}
      - {series: 'consensus_rcanopus_groups{job="o", instance="a", channel="c"}', values: 3x20}
      - {series: 'consensus_rcanopus_active_groups{job="o", instance="a", channel="c"}', values: 3x20}
      - {series: 'consensus_rcanopus_spare_superleaves{job="o", instance="a", channel="c"}', values: 0x20}
      - {series: 'consensus_rcanopus_silent_nodes{job="o", instance="a", channel="c"}', values: 1x20}
      - {series: 'ledger_blockchain_height{job="o", instance="a", channel="c"}', values: 5x20}
      - {series: 'consensus_rcanopus_leader_changes_total{job="o", instance="a", channel="c"}', values: 0+1x20}
      - {series: 'consensus_rcanopus_elections_total{job="o", instance="a", channel="c"}', values: 1x20}
      - {series: 'consensus_rcanopus_cycles_total{job="o", instance="a", channel="c", outcome="assisted"}', values: 0+10x20}
      - {series: 'consensus_rcanopus_cycles_total{job="o", instance="a", channel="c", outcome="unassisted"}', values: 0+10x20}
      - {series: 'ledger_blockstorage_commit_time_bucket{job="o", instance="a", channel="c", le="0.1"}', values: 0x20}
      - {series: 'ledger_blockstorage_commit_time_bucket{job="o", instance="a", channel="c", le="1"}', values: 0+10x20}
      - {series: 'ledger_blockstorage_commit_time_bucket{job="o", instance="a", channel="c", le="+Inf"}', values: 0+10x20}
      - {series: 'certificate_expiration_timestamp_seconds{job="o", instance="a", role="tls"}', values: 86400x20}
      - {series: 'consensus_rcanopus_can_order{job="o", instance="b", channel="c"}', values: 1x20}
      - {series: 'participation_consensus_relation{job="o", instance="b", channel="c"}', values: 1x20}
      - {series: 'consensus_rcanopus_groups{job="o", instance="b", channel="c"}', values: 3x20}
      - {series: 'consensus_rcanopus_active_groups{job="o", instance="b", channel="c"}', values: 2x20}
      - {series: 'ledger_blockchain_height{job="o", instance="b", channel="c"}', values: 0+10x20}
      - {series: 'participation_status{job="o", instance="d", channel="c"}', values: 3x20}
      - {series: 'up{job="o", instance="e"}', values: 1 0x19}
      - {series: 'consensus_rcanopus_can_order{job="o", instance="e", channel="c"}', values: 1 stale}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="RCanopusNodeCannotOrder"}', value: 1}
          - {labels: '{alertname="RCanopusNodeDown"}', value: 1}
          - {labels: '{alertname="RCanopusChannelFailed"}', value: 1}
          - {labels: '{alertname="RCanopusGroupExcluded"}', value: 1}
          - {labels: '{alertname="RCanopusGroupHasNoSpare"}', value: 1}
          - {labels: '{alertname="RCanopusNodeLags"}', value: 1}
          - {labels: '{alertname="RCanopusLeadersUnstable"}', value: 1}
          - {labels: '{alertname="RCanopusCyclesAssisted"}', value: 1}
          - {labels: '{alertname="RCanopusSlowDisk"}', value: 1}
          - {labels: '{alertname="RCanopusCertificateExpiresSoon"}', value: 1}
          - {labels: '{alertname="RCanopusCertificateExpires"}', value: 1}
