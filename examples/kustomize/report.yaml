apiVersion: kubedag.dev/v1alpha1
kind: DAG
metadata: {name: publish}
spec:
  steps: [{run: echo published}]
---
apiVersion: kubedag.dev/v1alpha1
kind: DAG
metadata: {name: report}
spec:
  runner:
    volumes: [{mountPath: /settings, configMap: {name: settings}}]
  secrets:
    - {name: PASSWORD, provider: kubernetes, key: password, options: {secret_name: login}}
  type: chain
  steps:
    - {run: cat /settings/colour, output: COLOUR}
    - {action: dag.run, with: {dag: publish}}
---
apiVersion: kubedag.dev/v1alpha1
kind: DAGRun
metadata: {name: report-first}
spec: {dag: report}
