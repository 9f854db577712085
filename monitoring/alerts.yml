# Prometheus alert rules. They take each job to be one network: see docs/operations.md.
groups:
  - name: rcanopus
    rules:
      - alert: RCanopusChannelStalled
        expr: max by (job, channel) (consensus_rcanopus_can_order and participation_consensus_relation == 1) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "No node can order on channel {{ $labels.channel }}"
          description: "Run rcanopus status: it says what the channel waits for."
      - alert: RCanopusNodeCannotOrder
        expr: >-
          (consensus_rcanopus_can_order == 0 and participation_consensus_relation == 1)
          and on (job, channel) consensus_rcanopus_can_order == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot order on channel {{ $labels.channel }}, though others can"
          description: "Its /healthz gives the reason."
      - alert: RCanopusNodeDown
        expr: up == 0 and on (job, instance) last_over_time(consensus_rcanopus_can_order[1d])
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: "Start it, or reconnect it. It catches up by itself."
      - alert: RCanopusChannelFailed
        expr: participation_status == 3
        labels: {severity: critical}
        annotations:
          summary: "Channel {{ $labels.channel }} does not run on {{ $labels.instance }}"
          description: "Its /healthz gives the reason. It does not recover by itself."
      - alert: RCanopusGroupExcluded
        expr: >-
          max by (job, channel) ((consensus_rcanopus_groups - consensus_rcanopus_active_groups)
          and consensus_rcanopus_can_order == 1) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Channel {{ $labels.channel }} runs without {{ $value }} of its groups"
          description: "Start or reconnect the group that rcanopus status names. It rejoins by itself."
      - alert: RCanopusGroupHasNoSpare
        expr: consensus_rcanopus_spare_superleaves <= 0 and consensus_rcanopus_silent_nodes > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The group of {{ $labels.instance }} has nodes down and no superleaf to spare on channel {{ $labels.channel }}"
          description: "Bring back the nodes that rcanopus status shows as down, before any maintenance."
      - alert: RCanopusNodeLags
        # It lacks blocks that another node had two minutes ago.
        expr: >-
          (ledger_blockchain_height and participation_status == 1)
          < on (job, channel) group_left max by (job, channel) (ledger_blockchain_height offset 2m)
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is over two minutes behind on channel {{ $labels.channel }}"
          description: "Check its disk, processor and links."
      - alert: RCanopusLeadersUnstable
        expr: increase(consensus_rcanopus_leader_changes_total[15m]) + increase(consensus_rcanopus_elections_total[15m]) > 10
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps seeing new leaders or monitors on channel {{ $labels.channel }}"
          description: "Look for an overloaded node or a lossy link; else raise the channel's leader-timeout."
      - alert: RCanopusCyclesAssisted
        expr: >-
          sum by (job, channel) (rate(consensus_rcanopus_cycles_total{outcome="assisted"}[5m]))
          / sum by (job, channel) (rate(consensus_rcanopus_cycles_total[5m])) > 0.2
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Many cycles of channel {{ $labels.channel }} need the Convergence Module"
          description: "A group is late. Check the links between regions; else raise the channel's report-timeout."
      - alert: RCanopusSlowDisk
        expr: histogram_quantile(0.99, rate(ledger_blockstorage_commit_time_bucket[5m])) > 0.5 and consensus_rcanopus_can_order
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} takes over half a second to store blocks of channel {{ $labels.channel }}"
          description: "Give FileLedger.Location a faster disk, or one of its own."
      - alert: RCanopusCertificateExpiresSoon
        expr: certificate_expiration_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.role }} certificate of {{ $labels.instance }} expires within 30 days"
          description: "Renew it: see docs/certificates.md."
      - alert: RCanopusCertificateExpires
        expr: certificate_expiration_timestamp_seconds - time() < 3 * 86400
        labels: {severity: critical}
        annotations:
          summary: "The {{ $labels.role }} certificate of {{ $labels.instance }} expires within 3 days, or has expired"
          description: "Renew it: see docs/certificates.md."
