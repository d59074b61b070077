# promtool test rules rules-test.yml
# In each test, one series must raise the alert, in time and not at once, and the others must not.
rule_files: [rules.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="trunkline", instance="n1"}', values: 1 0x20}
      - {series: 'up{job="trunkline", instance="n2"}', values: 1x21}
    alert_rule_test:
      - {alertname: TrunklineNodeDown, eval_time: 1m}
      - alertname: TrunklineNodeDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: trunkline, instance: n1, severity: warning}
            exp_annotations:
              summary: "n1 does not answer"
              description: "Run `trunkline status`, and start the node again with the same command."
  - interval: 1m
    input_series:
      - {series: 'trunkline_raft_has_leader{group="journal", instance="n1"}', values: 1 0x20}
      - {series: 'trunkline_raft_has_leader{group="tables", instance="n1"}', values: 0x21}
      - {series: 'trunkline_raft_has_leader{group="tables", instance="n2"}', values: 1x21}
    alert_rule_test:
      - {alertname: TrunklineNoLeader, eval_time: 1m}
      - alertname: TrunklineNoLeader
        eval_time: 15m
        exp_alerts:
          - exp_labels: {group: journal, severity: critical}
            exp_annotations:
              summary: "The journal group has no leader"
              description: "Table changes or audited sends fail until most voters are up and can reach each other."
  - interval: 1m
    input_series:
      - {series: 'trunkline_trunk_up{instance="n1", peer="n2"}', values: 1 0x20}
      - {series: 'trunkline_trunk_up{instance="n1", peer="n3"}', values: 1x21}
    alert_rule_test:
      - {alertname: TrunklineTrunkDown, eval_time: 1m}
      - alertname: TrunklineTrunkDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: n1, peer: n2, severity: warning}
            exp_annotations:
              summary: "n1 cannot reach n2"
              description: "Run `trunkline paths` to see why each path fails."
  - interval: 1m
    input_series:
      - {series: 'trunkline_sends_total{class="upper", disposition="SUCCESSFUL"}', values: 0+90x21}
      - {series: 'trunkline_sends_total{class="upper", disposition="WORKER_FAILED"}', values: 0+10x21}
      - {series: 'trunkline_sends_total{class="lower", disposition="SUCCESSFUL"}', values: 0+99x21}
      - {series: 'trunkline_sends_total{class="lower", disposition="WORKER_FAILED"}', values: 0+1x21}
      - {series: 'trunkline_sends_total{class="lower", disposition="RESCINDED"}', values: 0+50x21}
    alert_rule_test:
      - {alertname: TrunklineSendsFailing, eval_time: 1m}
      - alertname: TrunklineSendsFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {class: upper, severity: warning}
            exp_annotations:
              summary: "Over 5% of the sends to upper fail"
              description: "Run `trunkline trace --failed` to see why."
  - interval: 1m
    input_series:
      - {series: 'trunkline_waiting_messages{class="upper"}', values: 3x21}
      - {series: 'trunkline_waiting_messages{class="lower"}', values: 9 9 0 9 9 0 9 9 0 9 9 0 9 9 0 9 9}
    alert_rule_test:
      - {alertname: TrunklineMessagesWaiting, eval_time: 1m}
      - alertname: TrunklineMessagesWaiting
        eval_time: 15m
        exp_alerts:
          - exp_labels: {class: upper, severity: warning}
            exp_annotations:
              summary: "Messages to upper always wait for a slot"
              description: "Start more workers, or raise the class's max."
  - interval: 1m
    input_series:
      - {series: 'trunkline_process_start_failures_total{class="upper"}', values: 0+1x21}
      - {series: 'trunkline_process_start_failures_total{class="lower"}', values: 4x21}
    alert_rule_test:
      - {alertname: TrunklineStartsFailing, eval_time: 1m}
      - alertname: TrunklineStartsFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {class: upper, severity: warning}
            exp_annotations:
              summary: "Processes of upper do not start"
              description: "Run `trunkline logs` with the class's name."
  - interval: 1m
    input_series:
      - {series: 'trunkline_journal_parked{class="orders"}', values: 0 2x20}
      - {series: 'trunkline_journal_parked{class="bills"}', values: 0x21}
    alert_rule_test:
      - {alertname: TrunklineMessagesParked, eval_time: 1m}
      - alertname: TrunklineMessagesParked
        eval_time: 15m
        exp_alerts:
          - exp_labels: {class: orders, severity: warning}
            exp_annotations:
              summary: "Messages of orders are parked"
              description: "Read their reasons with `trunkline queue peek`, then retry or remove them."
  - interval: 1m
    input_series:
      - {series: 'trunkline_journal_oldest_age_seconds{class="orders"}', values: 0+60x21}
      - {series: 'trunkline_journal_oldest_age_seconds{class="bills"}', values: 0+60x21}
      - {series: 'trunkline_journal_paused{class="bills"}', values: 1x21}
    alert_rule_test:
      - {alertname: TrunklineBacklogOld, eval_time: 1m}
      - alertname: TrunklineBacklogOld
        eval_time: 15m
        exp_alerts:
          - exp_labels: {class: orders, severity: warning}
            exp_annotations:
              summary: "A message of orders has been unfinished for ten minutes"
              description: "Run `trunkline queue list`, which says what holds it up."
  - interval: 1m
    input_series:
      - {series: 'trunkline_memory_used_bytes{instance="n1"}', values: 90x21}
      - {series: 'trunkline_memory_budget_bytes{instance="n1"}', values: 100x21}
      - {series: 'trunkline_memory_used_bytes{instance="n2"}', values: 50x21}
      - {series: 'trunkline_memory_budget_bytes{instance="n2"}', values: 100x21}
    alert_rule_test:
      - {alertname: TrunklineMemoryBudget, eval_time: 1m}
      - alertname: TrunklineMemoryBudget
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: n1, severity: warning}
            exp_annotations:
              summary: "n1 is near its memory budget"
              description: "Senders will be held back. Add workers, or raise --memory."
  - interval: 1m
    input_series:
      - {series: 'trunkline_raft_sync_seconds_bucket{instance="n1", le="0.131072"}', values: 0+1x21}
      - {series: 'trunkline_raft_sync_seconds_bucket{instance="n1", le="0.524288"}', values: 0+9x21}
      - {series: 'trunkline_raft_sync_seconds_bucket{instance="n1", le="+Inf"}', values: 0+9x21}
      - {series: 'trunkline_raft_sync_seconds_bucket{instance="n2", le="0.131072"}', values: 0+9x21}
      - {series: 'trunkline_raft_sync_seconds_bucket{instance="n2", le="+Inf"}', values: 0+9x21}
    alert_rule_test:
      - {alertname: TrunklineSlowDisk, eval_time: 1m}
      - alertname: TrunklineSlowDisk
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: n1, severity: warning}
            exp_annotations:
              summary: "n1 syncs slowly"
              description: "Audited sends wait for the disk. Give the data directory a faster one."
  - interval: 1m
    input_series:
      - {series: 'trunkline_spans_lost_total{instance="n1"}', values: 0+5x21}
      - {series: 'trunkline_spans_lost_total{instance="n2"}', values: 7x21}
    alert_rule_test:
      - {alertname: TrunklineSpansLost, eval_time: 1m}
      - alertname: TrunklineSpansLost
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: n1, severity: info}
            exp_annotations:
              summary: "Spans of n1 do not reach the collector"
              description: "Messages are not affected. Check the collector, and OTEL_EXPORTER_OTLP_ENDPOINT."
  - interval: 1m
    input_series:
      - {series: 'trunkline_clock_skew_seconds{instance="n1"}', values: 0 -600x20}
      - {series: 'trunkline_clock_skew_seconds{instance="n2"}', values: 0x21}
    alert_rule_test:
      - {alertname: TrunklineClockSkew, eval_time: 1m}
      - alertname: TrunklineClockSkew
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: n1, severity: warning}
            exp_annotations:
              summary: "The clock of n1 is wrong"
              description: "The cluster goes by the other voters' clocks. Set this one, or run NTP."
  - interval: 1m
    input_series:
      - {series: 'trunkline_disk_full{instance="n1"}', values: 0 1x20}
      - {series: 'trunkline_disk_full{instance="n2"}', values: 0x21}
    alert_rule_test:
      - {alertname: TrunklineDiskFull, eval_time: 1m}
      - alertname: TrunklineDiskFull
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: n1, severity: critical}
            exp_annotations:
              summary: "The disk of n1 is full"
              description: "It refuses audited messages, and may fall behind. Make room, or lower a class's max_bytes."
  - interval: 1m
    input_series:
      - {series: 'trunkline_journal_damaged_files{instance="n1"}', values: 0 1x20}
      - {series: 'trunkline_journal_damaged_files{instance="n2"}', values: 0 1 0x19}
    alert_rule_test:
      - {alertname: TrunklineDamagedFiles, eval_time: 1m}
      - alertname: TrunklineDamagedFiles
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: n1, severity: critical}
            exp_annotations:
              summary: "n1 cannot mend its damaged files"
              description: "Run `trunkline events`, which says what the mending waits for."
