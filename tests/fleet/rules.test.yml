rule_files: [../../config/collector.rules.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'sketchmon_collector_sensor_silence_seconds{sensor="bad"}', values: "0+60x10"}
      - {series: 'sketchmon_collector_sensor_silence_seconds{sensor="good"}', values: "59x10"}
      - {series: 'sketchmon_collector_sensor_clock_skew_seconds{sensor="bad"}', values: "-30x10"}
      - {series: 'sketchmon_collector_sensor_clock_skew_seconds{sensor="good"}', values: "0.1x10"}
      - {series: 'sketchmon_collector_sensor_mismatch{sensor="bad"}', values: "1x10"}
      - {series: 'sketchmon_collector_sensor_mismatch{sensor="good"}', values: "0x10"}
      - {series: 'sketchmon_collector_snapshots_total{sensor="bad",result="cannot_store"}', values: "0+1x10"}
      - {series: 'sketchmon_collector_snapshots_total{sensor="good",result="duplicate"}', values: "0+1x10"}
      - {series: 'sketchmon_collector_failures_total{sensor="bad"}', values: "0+1x10"}
      - {series: 'sketchmon_collector_failures_total{sensor="good"}', values: "3x10"}
      - {series: 'sketchmon_collector_damaged_files{sensor="bad"}', values: "1x10"}
      - {series: 'sketchmon_collector_damaged_files{sensor="good"}', values: "0x10"}
      - {series: 'sketchmon_collector_nats_connected{sensor="bad"}', values: "0x10"}
      - {series: 'sketchmon_collector_nats_connected{sensor="good"}', values: "1x5 0 1x4"}
      - {series: 'sketchmon_spool_lost_total{sensor="bad"}', values: "0x5 1x5"}
      - {series: 'sketchmon_spool_lost_total{sensor="good"}', values: "0x10"}
    promql_expr_test:
      - expr: count by (sensor) (count by (sensor, alertname) (ALERTS{alertstate="firing"}))
        eval_time: 9m
        exp_samples:
          - {labels: '{sensor="bad"}', value: 7}
  # Settings differ for a while in any upgrade, so only a difference that lasts an hour is reported.
  - interval: 1m
    input_series:
      - {series: 'sketchmon_collector_sensor_mismatch{sensor="bad"}', values: "1x70"}
      - {series: 'sketchmon_collector_sensor_mismatch{sensor="upgraded"}', values: "1x50 0x20"}
      - {series: 'sketchmon_collector_sensor_mismatch{sensor="good"}', values: "0x70"}
    promql_expr_test:
      - expr: count by (sensor, alertname) (ALERTS{alertstate="firing"})
        eval_time: 50m
        exp_samples: []
      - expr: count by (sensor, alertname) (ALERTS{alertstate="firing"})
        eval_time: 65m
        exp_samples:
          - {labels: '{sensor="bad", alertname="SketchmonSensorMismatched"}', value: 1}
