# Alerts for a cluster that is scraped as the job "trunkline". rules-test.yml tests them.
groups:
  - name: trunkline
    rules:
      - alert: TrunklineNodeDown
        expr: up{job="trunkline"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: "Run `trunkline status`, and start the node again with the same command."
      - alert: TrunklineNoLeader
        expr: max by (job, group) (trunkline_raft_has_leader) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The {{ $labels.group }} group has no leader"
          description: "Table changes or audited sends fail until most voters are up and can reach each other."
      - alert: TrunklineTrunkDown
        expr: trunkline_trunk_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $labels.peer }}"
          description: "Run `trunkline paths` to see why each path fails."
      - alert: TrunklineSendsFailing
        expr: |
          sum by (job, class) (rate(trunkline_sends_total{disposition!~"SUCCESSFUL|RESCINDED"}[5m]))
          / sum by (job, class) (rate(trunkline_sends_total[5m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Over 5% of the sends to {{ $labels.class }} fail"
          description: "Run `trunkline trace --failed` to see why."
      - alert: TrunklineMessagesWaiting
        expr: sum by (job, class) (min_over_time(trunkline_waiting_messages[5m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Messages to {{ $labels.class }} always wait for a slot"
          description: "Start more workers, or raise the class's max."
      - alert: TrunklineStartsFailing
        expr: sum by (job, class) (increase(trunkline_process_start_failures_total[5m])) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Processes of {{ $labels.class }} do not start"
          description: "Run `trunkline logs` with the class's name."
      - alert: TrunklineMessagesParked
        expr: max by (job, class) (trunkline_journal_parked) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Messages of {{ $labels.class }} are parked"
          description: "Read their reasons with `trunkline queue peek`, then retry or remove them."
      - alert: TrunklineBacklogOld
        expr: max by (job, class) (trunkline_journal_oldest_age_seconds unless trunkline_journal_paused == 1) > 600
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "A message of {{ $labels.class }} has been unfinished for ten minutes"
          description: "Run `trunkline queue list`, which says what holds it up."
      - alert: TrunklineMemoryBudget
        expr: trunkline_memory_used_bytes / trunkline_memory_budget_bytes > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is near its memory budget"
          description: "Senders will be held back. Add workers, or raise --memory."
      - alert: TrunklineSlowDisk
        expr: histogram_quantile(0.99, sum by (le, job, instance) (rate(trunkline_raft_sync_seconds_bucket[5m]))) > 0.25
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} syncs slowly"
          description: "Audited sends wait for the disk. Give the data directory a faster one."
      - alert: TrunklineSpansLost
        expr: rate(trunkline_spans_lost_total[5m]) > 0
        for: 10m
        labels: {severity: info}
        annotations:
          summary: "Spans of {{ $labels.instance }} do not reach the collector"
          description: "Messages are not affected. Check the collector, and OTEL_EXPORTER_OTLP_ENDPOINT."
      - alert: TrunklineClockSkew
        expr: abs(trunkline_clock_skew_seconds) > 5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The clock of {{ $labels.instance }} is wrong"
          description: "The cluster goes by the other voters' clocks. Set this one, or run NTP."
      - alert: TrunklineDiskFull
        expr: trunkline_disk_full == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The disk of {{ $labels.instance }} is full"
          description: "It refuses audited messages, and may fall behind. Make room, or lower a class's max_bytes."
      - alert: TrunklineDamagedFiles
        expr: trunkline_journal_damaged_files > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot mend its damaged files"
          description: "Run `trunkline events`, which says what the mending waits for."
