apiVersion: kubedag.dev/v1alpha1
kind: DAGRun
metadata:
  name: sales-report-first
  namespace: team-alpha
  annotations:
    argocd.argoproj.io/sync-wave: "1"
spec:
  dag: sales-report
  params: {DAY: "2026-03-03"}
