# Run beside ipdmark-alerts.yml:  promtool test rules ipdmark-alerts-test.yml
# In each case nothing fires before `for` has passed, and then only the instances in trouble do.

rule_files: [ipdmark-alerts.yml]
evaluation_interval: 1m

tests:
  - name: a daemon stays down, another restarts, and a stranger is not ours
    interval: 1m
    input_series:
      - {series: 'up{instance="router", job="ipdmark-embedder"}', values: 0x9}
      - {series: 'up{instance="monitor", job="ipdmark-detector"}', values: 0x9}
      - {series: 'up{instance="fine", job="ipdmark-embedder"}', values: 1 1 1 0 1}
      - {series: 'up{instance="other", job="node"}', values: 0x9}
    promql_expr_test:
      - expr: &firing count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 1m
        exp_samples: []
      - expr: *firing
        eval_time: 3m
        exp_samples:
          - {labels: '{alertname="IpdmarkDaemonDown", instance="router"}', value: 1}
          - {labels: '{alertname="IpdmarkDaemonDown", instance="monitor"}', value: 1}

  - name: a refused config
    interval: 1m
    input_series:
      - {series: 'ipdmark_embedder_config_last_reload_successful{instance="router"}', values: 0x9}
      - {series: 'ipdmark_detector_config_last_reload_successful{instance="monitor"}', values: 0x9}
      - {series: 'ipdmark_embedder_config_last_reload_successful{instance="fine"}', values: 1x9}
      - {series: 'ipdmark_detector_config_last_reload_successful{instance="also-fine"}', values: 1x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m, exp_samples: []}
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - {labels: '{alertname="IpdmarkReloadFailed", instance="router"}', value: 1}
          - {labels: '{alertname="IpdmarkReloadFailed", instance="monitor"}', value: 1}

  - name: dropped events, now and long ago
    interval: 1m
    input_series:
      - {series: 'ipdmark_embedder_events_dropped_total{instance="router"}', values: 0 0 3x9}
      - {series: 'ipdmark_detector_events_dropped_total{instance="monitor"}', values: 0 0 3x9}
      - {series: 'ipdmark_embedder_events_dropped_total{instance="fine"}', values: 3x9}
      - {series: 'ipdmark_detector_events_dropped_total{instance="also-fine"}', values: 3x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 2m, exp_samples: []}
      - expr: *firing
        eval_time: 4m
        exp_samples:
          - {labels: '{alertname="IpdmarkEventsDropped", instance="router"}', value: 1}
          - {labels: '{alertname="IpdmarkEventsDropped", instance="monitor"}', value: 1}

  - name: a clock with no NTP, and one just after boot
    interval: 1m
    input_series:
      - {series: 'ipdmark_embedder_clock_synchronised{instance="router"}', values: 0x40}
      - {series: 'ipdmark_detector_clock_synchronised{instance="monitor"}', values: 0x40}
      - {series: 'ipdmark_embedder_clock_synchronised{instance="fine"}', values: 0x5 1x35}
      - {series: 'ipdmark_detector_clock_synchronised{instance="also-fine"}', values: 0x5 1x35}
    promql_expr_test:
      - {expr: *firing, eval_time: 29m, exp_samples: []}
      - expr: *firing
        eval_time: 31m
        exp_samples:
          - {labels: '{alertname="IpdmarkClockUnsynchronised", instance="router"}', value: 1}
          - {labels: '{alertname="IpdmarkClockUnsynchronised", instance="monitor"}', value: 1}

  - name: rules that stay away, and rules that come back
    interval: 1m
    input_series:
      - {series: 'ipdmark_embedder_firewall_rules_present{instance="router"}', values: 1 0x9}
      - {series: 'ipdmark_embedder_firewall_rules_present{instance="fine"}', values: 1 1 1 0 1}
    promql_expr_test:
      - {expr: *firing, eval_time: 1m, exp_samples: []}
      - expr: *firing
        eval_time: 3m
        exp_samples:
          - {labels: '{alertname="IpdmarkRulesMissing", instance="router"}', value: 1}

  - name: a repair each minute, and a single firewall reload
    interval: 1m
    input_series:
      - {series: 'ipdmark_embedder_firewall_repairs_total{instance="router"}', values: 0+1x20}
      - {series: 'ipdmark_embedder_firewall_repairs_total{instance="fine"}', values: 0 1x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 8m, exp_samples: []}
      - expr: *firing
        eval_time: 14m
        exp_samples:
          - {labels: '{alertname="IpdmarkRulesKeepVanishing", instance="router"}', value: 1}

  - name: lost packets, now and long ago
    interval: 1m
    input_series:
      - {series: 'ipdmark_embedder_lost_packets_total{instance="router"}', values: 0 0 4x9}
      - {series: 'ipdmark_embedder_lost_packets_total{instance="fine"}', values: 4x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 2m, exp_samples: []}
      - expr: *firing
        eval_time: 4m
        exp_samples:
          - {labels: '{alertname="IpdmarkPacketsLost", instance="router"}', value: 1}

  - name: a full queue, a blip, and the first packets of new flows
    interval: 1m
    input_series:
      - {series: 'ipdmark_embedder_unmarked_packets_total{instance="router", reason="queue_full"}', values: 0+50x9}
      - {series: 'ipdmark_embedder_unmarked_packets_total{instance="blip", reason="held_limit"}', values: 0 50x9}
      - {series: 'ipdmark_embedder_unmarked_packets_total{instance="fine", reason="new_flow"}', values: 0+50x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m, exp_samples: []}
      - expr: *firing
        eval_time: 7m
        exp_samples:
          - {labels: '{alertname="IpdmarkFailingOpen", instance="router"}', value: 1}

  - name: a scan of a few seconds, and a burst of connections after a scan long ago
    interval: 1m
    input_series:
      - {series: 'ipdmark_embedder_unmarked_packets_total{instance="router", reason="flow_rate"}', values: 0 0 90000x20}
      - {series: 'ipdmark_embedder_unmarked_packets_total{instance="fine", reason="flow_rate"}', values: 90000 90000 90300x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 2m, exp_samples: []}
      - expr: *firing
        eval_time: 4m
        exp_samples:
          - {labels: '{alertname="IpdmarkFlowsTooFast", instance="router"}', value: 1}
      - {expr: *firing, eval_time: 13m, exp_samples: []}

  - name: 2% overflows, 0.5%, and an idle selector
    interval: 1m
    input_series:
      - {series: 'ipdmark_embedder_overflows_total{instance="router"}', values: 0+20x20}
      - {series: 'ipdmark_embedder_packets_total{instance="router"}', values: 0+1000x20}
      - {series: 'ipdmark_embedder_overflows_total{instance="fine"}', values: 0+5x20}
      - {series: 'ipdmark_embedder_packets_total{instance="fine"}', values: 0+1000x20}
      - {series: 'ipdmark_embedder_overflows_total{instance="idle"}', values: 0x20}
      - {series: 'ipdmark_embedder_packets_total{instance="idle"}', values: 0x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - expr: *firing
        eval_time: 12m
        exp_samples:
          - {labels: '{alertname="IpdmarkOverflows", instance="router"}', value: 1}

  - name: of ten flows two are dense, under the packet rule and under the burst rule
    interval: 1m
    input_series:
      - {series: 'ipdmark_embedder_flow_rho_count{instance="router"}', values: 0+600x20}
      - {series: 'ipdmark_embedder_flow_rho_bucket{instance="router", le="0.8"}', values: 0+480x20}
      - {series: 'ipdmark_embedder_flows{instance="router", rule="burst"}', values: 0x20}
      - {series: 'ipdmark_embedder_flow_rho_count{instance="fine"}', values: 0+600x20}
      - {series: 'ipdmark_embedder_flow_rho_bucket{instance="fine", le="0.8"}', values: 0+480x20}
      - {series: 'ipdmark_embedder_flows{instance="fine", rule="burst"}', values: 2x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - expr: *firing
        eval_time: 16m
        exp_samples:
          - {labels: '{alertname="IpdmarkRhoNearOne", instance="router"}', value: 1}

  - name: the same lateness against a small step, a large one, and only challenges
    interval: 1m
    input_series:
      - {series: 'ipdmark_embedder_release_lateness_seconds_bucket{instance="router", le="0.004"}', values: 0+970x20}
      - {series: 'ipdmark_embedder_release_lateness_seconds_bucket{instance="router", le="0.008"}', values: 0+1000x20}
      - {series: 'ipdmark_embedder_release_lateness_seconds_bucket{instance="router", le="+Inf"}', values: 0+1000x20}
      - {series: 'ipdmark_embedder_step_seconds{instance="router"}', values: 0.012x20}
      - {series: 'ipdmark_embedder_release_lateness_seconds_bucket{instance="fine", le="0.004"}', values: 0+970x20}
      - {series: 'ipdmark_embedder_release_lateness_seconds_bucket{instance="fine", le="0.008"}', values: 0+1000x20}
      - {series: 'ipdmark_embedder_release_lateness_seconds_bucket{instance="fine", le="+Inf"}', values: 0+1000x20}
      - {series: 'ipdmark_embedder_step_seconds{instance="fine"}', values: 0.04x20}
      - {series: 'ipdmark_embedder_release_lateness_seconds_bucket{instance="gates", le="0.004"}', values: 0+970x20}
      - {series: 'ipdmark_embedder_release_lateness_seconds_bucket{instance="gates", le="0.008"}', values: 0+1000x20}
      - {series: 'ipdmark_embedder_release_lateness_seconds_bucket{instance="gates", le="+Inf"}', values: 0+1000x20}
      - {series: 'ipdmark_embedder_step_seconds{instance="gates"}', values: 0.012x20}
      - {series: 'ipdmark_embedder_flows{instance="router", rule="packet"}', values: 3x20}
      - {series: 'ipdmark_embedder_flows{instance="router", rule="burst"}', values: 0x20}
      - {series: 'ipdmark_embedder_flows{instance="fine", rule="packet"}', values: 3x20}
      - {series: 'ipdmark_embedder_flows{instance="gates", rule="packet"}', values: 0x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - expr: *firing
        eval_time: 12m
        exp_samples:
          - {labels: '{alertname="IpdmarkLateReleases", instance="router"}', value: 1}

  - name: flows that are offloaded, flows that are redirected, and flows that rest
    interval: 1m
    input_series:
      - {series: 'ipdmark_embedder_offloaded_flows_total{instance="fast"}', values: 0+1x9}
      - {series: 'ipdmark_embedder_unmarked_packets_total{instance="proxy", reason="redirected"}', values: 0+9x9}
      - {series: 'ipdmark_embedder_unmarked_packets_total{instance="fine", reason="resting"}', values: 0+9x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m, exp_samples: []}
      - expr: *firing
        eval_time: 8m
        exp_samples:
          - {labels: '{alertname="IpdmarkFlowsBypass", instance="fast"}', value: 1}
          - {labels: '{alertname="IpdmarkFlowsBypass", instance="proxy"}', value: 1}

  - name: 1% capture drops, and 0.01%
    interval: 1m
    input_series:
      - {series: 'ipdmark_detector_capture_drops_total{instance="monitor"}', values: 0+100x20}
      - {series: 'ipdmark_detector_packets_total{instance="monitor"}', values: 0+10000x20}
      - {series: 'ipdmark_detector_capture_drops_total{instance="fine"}', values: 0+1x20}
      - {series: 'ipdmark_detector_packets_total{instance="fine"}', values: 0+10000x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - expr: *firing
        eval_time: 12m
        exp_samples:
          - {labels: '{alertname="IpdmarkCaptureDrops", instance="monitor"}', value: 1}

  - name: a log that stays unreadable, and one that is missing only while it rotates
    interval: 1m
    input_series:
      - {series: 'ipdmark_detector_unreadable_logs{instance="monitor"}', values: 1x20}
      - {series: 'ipdmark_detector_unreadable_logs{instance="fine"}', values: 1 1 0x18}
    promql_expr_test:
      - {expr: *firing, eval_time: 14m, exp_samples: []}
      - expr: *firing
        eval_time: 16m
        exp_samples:
          - {labels: '{alertname="IpdmarkLogUnreadable", instance="monitor"}', value: 1}

  - name: 15% symbol errors, and 2%
    interval: 1m
    input_series:
      - {series: 'ipdmark_detector_symbol_errors_total{instance="monitor"}', values: 0+150x20}
      - {series: 'ipdmark_detector_symbols_total{instance="monitor"}', values: 0+1000x20}
      - {series: 'ipdmark_detector_symbol_errors_total{instance="fine"}', values: 0+20x20}
      - {series: 'ipdmark_detector_symbols_total{instance="fine"}', values: 0+1000x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 14m, exp_samples: []}
      - expr: *firing
        eval_time: 17m
        exp_samples:
          - {labels: '{alertname="IpdmarkSymbolErrors", instance="monitor"}', value: 1}

  - name: a clock that is behind, against a narrow window and a wide one
    interval: 1m
    input_series:
      - {series: 'ipdmark_detector_clock_offset_seconds{instance="monitor"}', values: -1.5x9}
      - {series: 'ipdmark_detector_window_seconds{instance="monitor"}', values: 2x9}
      - {series: 'ipdmark_detector_clock_offset_seconds{instance="fine"}', values: -1.5x9}
      - {series: 'ipdmark_detector_window_seconds{instance="fine"}', values: 10x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m, exp_samples: []}
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - {labels: '{alertname="IpdmarkClockOffset", instance="monitor"}', value: 1}
