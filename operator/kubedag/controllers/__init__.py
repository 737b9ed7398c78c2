"""The operator: Kopf handlers and reconcilers for Namespace, DAG, DAGRun and Pod.

Each kind has a module, which reads from top to bottom:

1. Its Kopf handlers. Event handlers feed the informer cache, and admission handlers answer the API
   server's webhook calls.
2. Its reconciler's `watch` method, which says what wakes it. It subscribes to the cache and not to
   Kopf, because the cache also learns from the operator's own writes and from relists, and because
   it knows an object's previous version.
3. Its reconciler's `reconcile` method, which is a list of stages. The decisions are made by pure
   functions in `kubedag.runs`, `kubedag.scheduling` and `kubedag.tenancy`.

Only Kopf's event and admission handlers are used. Its change handlers would copy each spec into an
annotation, and its timers and daemons would add finalizers, on objects that users own.

Admission handlers only give early errors and warnings, because they are skipped while the operator
is down. What keeps teams apart is in the chart's admission policies, which the API server enforces.
"""
