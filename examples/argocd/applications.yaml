# Put both in the folder of a parent Application, with repoURL set to your clone and the images to
# your registry. Argo CD does not wait for the first before it syncs the second, so that one retries.
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata:
  name: kubedag
  namespace: argocd
  annotations:
    argocd.argoproj.io/sync-wave: "0"
spec:
  project: default
  source:
    repoURL: https://git.example.com/platform/kubedag.git
    targetRevision: main
    path: charts/kubedag
    helm:
      valuesObject:
        image: {repository: registry.example.com/kubedag-operator}
        runner:
          image: {repository: registry.example.com/kubedag-runner}
  destination: {server: "https://kubernetes.default.svc", namespace: kubedag-system}
  syncPolicy:
    automated: {prune: true, selfHeal: true}
    syncOptions: [CreateNamespace=true]
---
# Inside it, the Namespace is in wave -1, the DAG in wave 0 and the DAGRun in wave 1.
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata:
  name: team-alpha-workflows
  namespace: argocd
  annotations:
    argocd.argoproj.io/sync-wave: "1"
spec:
  project: default
  source:
    repoURL: https://git.example.com/platform/kubedag.git
    targetRevision: main
    path: examples/sales-report
  destination: {server: "https://kubernetes.default.svc", namespace: team-alpha}
  syncPolicy:
    automated: {prune: true, selfHeal: true}
    syncOptions: [SkipDryRunOnMissingResource=true]
    retry:
      limit: 10
      # Or a commit that mends a refused DAG waits until all retries are used up. Needs Argo CD 3.2.
      refresh: true
