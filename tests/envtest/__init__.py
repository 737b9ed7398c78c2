"""Runs the control plane in the test's process, against a real API server with no node.

As in controller-runtime's envtest, only etcd and kube-apiserver run. Nothing schedules pods, collects
garbage or empties a deleted namespace, so a test writes a pod's status itself, as the kubelet would.

| Module | What it gives a test |
|---|---|
| `fixtures` | The fixtures, which every test can use |
| `apiserver` | etcd and kube-apiserver, with the chart's CRDs, RBAC and admission policies |
| `admin` | A cluster admin's client, to set a scene and to look at the outcome |
| `proxy` | A proxy that refuses, delays or drops chosen calls |
| `clock` | A clock that the test moves, and `until`, which waits for a condition |
| `operator` | The real operator, with Kopf and its webhooks |
| `server`, `runner` | The real server; the real pod runner. Their conftest.py imports their fixtures. |
| `tenant`, `kubelet` | An enabled namespace with its DAGs and runs; the kubelet's status writes |
"""
