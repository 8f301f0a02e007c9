# For `promtool test rules`.
rule_files: [../../deploy/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'lowwater_disk_size_bytes{instance="a"}', values: 1000x60 }
      - { series: 'lowwater_group_held_bytes{instance="a",group="slow",topic="x"}', values: 60x60 }
      - { series: 'lowwater_group_held_bytes{instance="a",group="slow",topic="y"}', values: 60x60 }
      - { series: 'lowwater_group_held_bytes{instance="a",group="quick",topic="x"}', values: 60x60 }
      - { series: 'lowwater_topic_records_lost_to_caps_total{topic="x"}', values: 0x30 7x30 }
    promql_expr_test:
      - expr: count by (alertname, group) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="LowwaterGroupHoldsDisk",group="slow"}', value: 1 }
      - expr: count(ALERTS{alertname="LowwaterRecordsLost",alertstate="firing"})
        eval_time: 35m
        exp_samples:
          - { labels: "{}", value: 1 }
  - interval: 1m
    input_series:
      - { series: 'lowwater_group_lost_records{group="idle",topic="x"}', values: 0x20 5000x30 }
      - { series: 'lowwater_group_lost_records{group="console-consumer-1",topic="x"}', values: 0x20 5000x30 }
      - { series: 'lowwater_topic_reject_cap_percent{topic="x"}', values: 90x50 }
    promql_expr_test:
      - expr: count by (alertname, group) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples:
          - { labels: '{alertname="LowwaterGroupLostRecords",group="idle"}', value: 1 }
          - { labels: '{alertname="LowwaterCapNearlyFull"}', value: 1 }
  - interval: 1m
    input_series:
      - { series: 'lowwater_clock_step_seconds{instance="back"}', values: -3600x10 }
      - { series: 'lowwater_clock_step_seconds{instance="corrected"}', values: 0x3 900 0x6 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples:
          - { labels: '{alertname="LowwaterClockStepped",instance="back"}', value: 1 }
  - interval: 1m
    input_series:
      - { series: 'lowwater_archive_failing{instance="down"}', values: 1x20 }
      - { series: 'lowwater_archive_failing{instance="blip"}', values: 0x8 1x2 0x9 }
      - { series: 'lowwater_archive_gaps_total{instance="down"}', values: 0x5 1x15 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="LowwaterArchiveBehind",instance="down"}', value: 1 }
          - { labels: '{alertname="LowwaterArchiveGap",instance="down"}', value: 1 }
  - interval: 1m
    input_series:
      - { series: 'lowwater_cluster_node_reachable{instance="a",node="1"}', values: 1x20 }
      - { series: 'lowwater_cluster_node_reachable{instance="a",node="2"}', values: 0x20 }
      - { series: 'lowwater_cluster_shards_without_leader{instance="a"}', values: 3x20 }
      - { series: 'lowwater_cluster_shards_without_leader{instance="electing"}', values: 0x14 6 0x5 }
      - { series: 'lowwater_cluster_replica_lag_entries{instance="a",node="1",shard="1"}', values: 200x20 }
      - { series: 'lowwater_cluster_replica_lag_entries{instance="a",node="2",shard="1"}', values: 50000x20 }
      - { series: 'lowwater_cluster_replica_lag_entries{instance="a",node="2",shard="2"}', values: 50000x20 }
      - { series: 'lowwater_cluster_replica_copying{instance="a",node="3",shard="1"}', values: 1x20 }
      - { series: 'lowwater_cluster_replica_copying{instance="growing",node="4",shard="1"}', values: 1x20 }
      - { series: 'lowwater_cluster_shards_moving{instance="growing"}', values: 9x20 }
      - { series: 'lowwater_cluster_damaged_partitions{instance="a"}', values: 1x20 }
      - { series: 'lowwater_cluster_options_differ{instance="a"}', values: 1x20 }
      - { series: 'lowwater_cluster_options_differ{instance="restarting"}', values: 0x12 1x7 }
    promql_expr_test:
      - expr: count by (alertname, instance, node) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="LowwaterNodeOutOfReach",instance="a",node="2"}', value: 1 }
          - { labels: '{alertname="LowwaterShardWithoutLeader",instance="a"}', value: 1 }
          - { labels: '{alertname="LowwaterDamageNotMended",instance="a"}', value: 1 }
          - { labels: '{alertname="LowwaterOptionsDiffer",instance="a"}', value: 1 }
          - { labels: '{alertname="LowwaterReplicaLagging",instance="a",node="2"}', value: 1 }
          - { labels: '{alertname="LowwaterReplicaLagging",instance="a",node="3"}', value: 1 }
