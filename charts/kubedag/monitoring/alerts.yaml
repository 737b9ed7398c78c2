groups:
  - name: kubedag
    rules:
      - alert: KubedagHasNoLeader
        expr: absent(kubedag_leader == 1)
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "No run is started and no schedule fires. Run `kubedag doctor`."}
      - alert: KubedagReconcileErrors
        expr: sum by (task) (rate(kubedag_reconcile_errors_total[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.task }} keeps failing. The operator's log has the cause."}
      - alert: KubedagStoreUnreachable
        expr: sum(kubedag_runs{state="awaiting_store"}) > 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "Finished runs cannot store their logs. Run `kubedag doctor`."}
      - alert: KubedagSlotMissed
        # The counter begins with the first miss, which `increase` alone does not see.
        expr: >-
          sum by (namespace) (
            (kubedag_slots_skipped_total{reason="Missed"} unless kubedag_slots_skipped_total offset 30m)
            or increase(kubedag_slots_skipped_total{reason="Missed"}[30m])
          ) > 0
        labels: {severity: warning}
        annotations: {summary: "A schedule in {{ $labels.namespace }} missed a slot."}
      - alert: KubedagQueueNeverEmpties
        expr: max by (namespace, queue) (kubedag_queue_depth) > 10
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "More than 10 runs have waited in {{ $labels.namespace }}/{{ $labels.queue }} all hour."}
      - alert: KubedagNamespaceStoreNearlyFull
        expr: >-
          max by (namespace) (kubedag_store_bytes / (kubedag_store_max_bytes > 0)) > 0.9
          or max by (namespace) (kubedag_store_objects / (kubedag_store_max_objects > 0)) > 0.9
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.namespace }} has used 90% of its storeSize. Beyond it, logs are not stored."}
      - alert: KubedagStoreVolumeNearlyFull
        expr: >-
          max(kubedag_store_volume_bytes / kubedag_store_volume_max_bytes) > 0.9
          or max(kubedag_store_volume_objects / (kubedag_store_volume_max_objects > 0)) > 0.9
        for: 15m
        labels: {severity: critical}
        annotations: {summary: "The run store's volume has used 90% of its bytes or inodes. Run `kubedag doctor`."}
