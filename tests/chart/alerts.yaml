# For `promtool test rules`. Each alert is quiet, and then fires.
rule_files: [rules.json]
tests:
  - interval: 1m
    input_series:
      - {series: 'kubedag_leader{pod="a"}', values: 1+0x5 0+0x5}
      - {series: 'kubedag_leader{pod="b"}', values: 0+0x11}
    promql_expr_test:
      - {eval_time: 7m, expr: &firing 'count by (alertname) (ALERTS{alertstate="firing"})'}
      - eval_time: 8m
        expr: *firing
        exp_samples: [{labels: '{alertname="KubedagHasNoLeader"}', value: 1}]

  - interval: 1m
    input_series:
      - &leader {series: kubedag_leader, values: 1+0x200}
      - {series: 'kubedag_reconcile_errors_total{task="run"}', values: 0+1x30}
      - {series: 'kubedag_runs{state="awaiting_store"}', values: 0+0x10 2+0x20}
    promql_expr_test:
      - {eval_time: 14m, expr: *firing}
      - eval_time: 17m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="KubedagReconcileErrors"}', value: 1}
          - {labels: '{alertname="KubedagStoreUnreachable"}', value: 1}

  # A counter begins with the first miss, and mostly in a leader that has just started.
  - interval: 1m
    input_series:
      - *leader
      - {series: 'kubedag_slots_skipped_total{namespace="a",reason="Missed"}', values: _x10 1+0x60 2+0x60}
      - {series: 'kubedag_slots_skipped_total{namespace="a",reason="Overlap"}', values: 0+1x130}
    promql_expr_test:
      - {eval_time: 9m, expr: *firing}
      - eval_time: 12m
        expr: *firing
        exp_samples: &missed [{labels: '{alertname="KubedagSlotMissed"}', value: 1}]
      - {eval_time: 60m, expr: *firing}
      - {eval_time: 75m, expr: *firing, exp_samples: *missed}

  # A series begins anew with each leader.
  - interval: 1m
    input_series:
      - *leader
      - {series: 'kubedag_queue_depth{namespace="a",queue="main"}', values: _x70 11+0x70}
    promql_expr_test:
      - {eval_time: 80m, expr: *firing}
      - eval_time: 135m
        expr: *firing
        exp_samples: [{labels: '{alertname="KubedagQueueNeverEmpties"}', value: 1}]

  # A limit of 0 is none.
  - interval: 1m
    input_series:
      - *leader
      - {series: 'kubedag_store_bytes{namespace="a"}', values: 95+0x90}
      - {series: 'kubedag_store_max_bytes{namespace="a"}', values: 0+0x30 100+0x30 200+0x30}
      - {series: 'kubedag_store_volume_objects', values: 50+0x60 95+0x30}
      - {series: 'kubedag_store_volume_max_objects', values: 100+0x90}
    promql_expr_test:
      - {eval_time: 29m, expr: *firing}
      - eval_time: 55m
        expr: *firing
        exp_samples: [{labels: '{alertname="KubedagNamespaceStoreNearlyFull"}', value: 1}]
      - eval_time: 85m
        expr: *firing
        exp_samples: [{labels: '{alertname="KubedagStoreVolumeNearlyFull"}', value: 1}]
