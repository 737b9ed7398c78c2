apiVersion: v2
name: kubedag
description: Run Dagu workflows on Kubernetes, one pod per run
type: application
version: 0.1.0
appVersion: "0.1.0"
# For selectable fields on custom resources, and the pod's identity in service account tokens.
kubeVersion: ">=1.32.0-0"
keywords: [workflows, dag, operator]
