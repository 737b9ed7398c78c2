apiVersion: kubedag.dev/v1alpha1
kind: Namespace
metadata:
  name: team-alpha
  annotations:
    argocd.argoproj.io/sync-wave: "-1"
spec:
  description: Team Alpha's workflows
  roleBindings:
    - {role: manager, groups: [alpha-developers]}
