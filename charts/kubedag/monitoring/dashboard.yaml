uid: kubedag
title: kubedag
schemaVersion: 39
time: {from: now-24h, to: now}
templating:
  list:
    - {name: source, type: datasource, query: prometheus}
    - name: namespace
      type: query
      datasource: &source {type: prometheus, uid: $source}
      query: label_values(kubedag_runs, namespace)
      refresh: 2
      multi: true
      includeAll: true
panels:
  - title: Attempts that ended
    type: timeseries
    datasource: *source
    gridPos: {x: 0, "y": 0, w: 12, h: 8}
    fieldConfig: {defaults: {unit: short}}
    targets:
      - expr: sum by (phase, reason) (increase(kubedag_attempts_total{namespace=~"$namespace"}[$__rate_interval]))
        legendFormat: "{{phase}} {{reason}}"
  - title: Runs now
    type: timeseries
    datasource: *source
    gridPos: {x: 12, "y": 0, w: 12, h: 8}
    fieldConfig: {defaults: {unit: short}}
    targets:
      - expr: sum by (state) (kubedag_runs{namespace=~"$namespace"})
        legendFormat: "{{state}}"
  - title: Duration, 95th percentile
    type: timeseries
    datasource: *source
    gridPos: {x: 0, "y": 8, w: 12, h: 8}
    fieldConfig: {defaults: {unit: s}}
    targets:
      - expr: histogram_quantile(0.95, sum by (le, namespace) (rate(kubedag_run_duration_seconds_bucket{namespace=~"$namespace"}[$__rate_interval])))
        legendFormat: "{{namespace}}"
  - title: Queue depth
    type: timeseries
    datasource: *source
    gridPos: {x: 12, "y": 8, w: 12, h: 8}
    fieldConfig: {defaults: {unit: short}}
    targets:
      - expr: sum by (namespace, queue) (kubedag_queue_depth{namespace=~"$namespace"})
        legendFormat: "{{namespace}}/{{queue}}"
  - title: Wait for a pod, 95th percentile
    type: timeseries
    datasource: *source
    gridPos: {x: 0, "y": 16, w: 12, h: 8}
    fieldConfig: {defaults: {unit: s}}
    targets:
      - expr: histogram_quantile(0.95, sum by (le, namespace) (rate(kubedag_queue_wait_seconds_bucket{namespace=~"$namespace"}[$__rate_interval])))
        legendFormat: "{{namespace}}"
  - title: Schedule lag, 95th percentile
    type: timeseries
    datasource: *source
    gridPos: {x: 12, "y": 16, w: 12, h: 8}
    fieldConfig: {defaults: {unit: s}}
    targets:
      - expr: histogram_quantile(0.95, sum by (le, namespace) (rate(kubedag_schedule_lag_seconds_bucket{namespace=~"$namespace"}[$__rate_interval])))
        legendFormat: "{{namespace}}"
  - title: Skipped slots
    type: timeseries
    datasource: *source
    gridPos: {x: 0, "y": 24, w: 12, h: 8}
    fieldConfig: {defaults: {unit: short}}
    targets:
      - expr: sum by (namespace, reason) (increase(kubedag_slots_skipped_total{namespace=~"$namespace"}[$__rate_interval]))
        legendFormat: "{{namespace}} {{reason}}"
  - title: Reconcile errors
    type: timeseries
    datasource: *source
    gridPos: {x: 12, "y": 24, w: 12, h: 8}
    fieldConfig: {defaults: {unit: short}}
    targets:
      - expr: sum by (task) (increase(kubedag_reconcile_errors_total[$__rate_interval]))
        legendFormat: "{{task}}"
  - title: Finished DAGRuns
    type: timeseries
    datasource: *source
    gridPos: {x: 0, "y": 32, w: 12, h: 8}
    fieldConfig: {defaults: {unit: short}}
    targets:
      - expr: sum by (namespace) (kubedag_finished_runs{namespace=~"$namespace"})
        legendFormat: "{{namespace}}"
  - title: Run store
    type: timeseries
    datasource: *source
    gridPos: {x: 12, "y": 32, w: 12, h: 8}
    fieldConfig: {defaults: {unit: bytes}}
    targets:
      - expr: max by (namespace) (kubedag_store_bytes{namespace=~"$namespace"})
        legendFormat: "{{namespace}}"
