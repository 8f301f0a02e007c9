# Example rules for Prometheus. They expect a scrape job named lowwater.
groups:
  - name: lowwater
    rules:
      - alert: LowwaterDown
        expr: up{job="lowwater"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Prometheus cannot scrape {{ $labels.instance }}"
          remedy: "Check the service, the certificate and the token."

      - alert: LowwaterClockStepped
        expr: abs(lowwater_clock_step_seconds) > 60
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The clock of {{ $labels.instance }} has stepped, or differs from its cluster's"
          remedy: "If it is wrong, correct it now. After an hour, retention goes by it."

      - alert: LowwaterDiskLow
        expr: lowwater_disk_free_bytes / lowwater_disk_size_bytes < 0.1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Under 10% of the disk is left on {{ $labels.instance }}"
          remedy: "Run `lowwater retention` on the largest topics, to see what holds them."

      - alert: LowwaterDiskFilling
        expr: predict_linear(lowwater_disk_free_bytes[1h], 12 * 3600) < 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "At this rate {{ $labels.instance }} is full within 12 hours"
          remedy: "Shorten retention, set a cap, or add disk."

      - alert: LowwaterGroupHoldsDisk
        expr: sum without (topic) (lowwater_group_held_bytes) / ignoring (group) group_left lowwater_disk_size_bytes > 0.1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Group {{ $labels.group }} keeps over 10% of the disk from being freed"
          remedy: "Restart its workers, or reset or delete the group."

      - alert: LowwaterGroupStalled
        expr: lowwater_group_stalled_seconds > 3600 and lowwater_group_holding_partitions > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Group {{ $labels.group }} has not moved on {{ $labels.topic }} for an hour"
          remedy: "Restart its workers. At retention.consumer.idle.ms it stops holding data."

      - alert: LowwaterRecordsLost
        expr: increase(lowwater_topic_records_lost_to_caps_total[15m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "A cap removed unread records of {{ $labels.topic }}"
          remedy: "The log names the group and the offsets. Raise the cap, or set retention.max.action=reject."

      - alert: LowwaterGroupLostRecords
        expr: delta(lowwater_group_lost_records{group!~"console-consumer-.*"}[15m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "Records of {{ $labels.topic }} went before group {{ $labels.group }} read them"
          remedy: "It was idle, or a cap or a trim passed it. The log has the offsets."

      - alert: LowwaterCapNearlyFull
        expr: lowwater_topic_reject_cap_percent > 80
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A partition of {{ $labels.topic }} is near the size at which writes are refused"
          remedy: "Run `lowwater retention` to see who holds it, or raise retention.max.bytes."

      - alert: LowwaterDamage
        expr: lowwater_topic_damaged_ranges > 0
        labels: { severity: critical }
        annotations:
          summary: "Part of {{ $labels.topic }} cannot be read"
          remedy: "The log names the file. See `lowwater verify` and `lowwater repair`."

      - alert: LowwaterCompactionBehind
        expr: lowwater_topic_compaction_backlog_bytes > 0 or lowwater_topic_compaction_failures > 0
        for: 2h
        labels: { severity: warning }
        annotations:
          summary: "Compaction of {{ $labels.topic }} is failing or behind"
          remedy: "`lowwater retention` gives the last error."

      - alert: LowwaterSlowSyncs
        expr: histogram_quantile(0.99, rate(lowwater_sync_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Syncs on {{ $labels.instance }} take over 100 ms"
          remedy: "Every write waits for them. Check the disk, and what else uses it."

      - alert: LowwaterServerErrors
        expr: sum without (call, outcome) (rate(lowwater_request_seconds_count{outcome="5xx"}[5m])) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is failing HTTP requests"
          remedy: "Look at its log."

      - alert: LowwaterArchiveBehind
        expr: lowwater_archive_failing > 0 or lowwater_archive_behind_seconds > 300
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The archive of {{ $labels.instance }} is failing or behind"
          remedy: "The log has the store's error. Past --archive-cap the archive gets a gap."

      - alert: LowwaterArchiveGap
        expr: increase(lowwater_archive_gaps_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Some moments of {{ $labels.instance }} cannot be restored"
          remedy: "`lowwater backup URL --list` shows which. Raise --archive-cap."

      - alert: LowwaterNodeOutOfReach
        expr: lowwater_cluster_node_reachable == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot reach node {{ $labels.node }}"
          remedy: "`lowwater cluster status` says why. Bring it back, replace it or remove it before another node is lost."

      - alert: LowwaterShardWithoutLeader
        expr: lowwater_cluster_shards_without_leader > 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} finds no leader for {{ $value }} shards"
          remedy: "Either it is cut off, or most of their replicas are down. See `lowwater cluster status`."

      - alert: LowwaterReplicaLagging
        expr: max without (shard) (lowwater_cluster_replica_lag_entries) > 10000 or (max without (shard) (lowwater_cluster_replica_copying) > 0 unless on (instance) lowwater_cluster_shards_moving > 0)
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Node {{ $labels.node }} is far behind, as {{ $labels.instance }} sees it"
          remedy: "Check its disk and its network. Past the journal's cap, it must copy segments to catch up."

      - alert: LowwaterDamageNotMended
        expr: lowwater_cluster_damaged_partitions > 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot replace a damaged segment"
          remedy: "Its log says why. It needs room, and another replica that can read those records."

      - alert: LowwaterOptionsDiffer
        expr: lowwater_cluster_options_differ > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} was started with other options than its cluster has"
          remedy: "`lowwater cluster status` names them. Restart that node with the cluster's, or all others with its own."
