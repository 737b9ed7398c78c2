apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namePrefix: prod-
resources: [report.yaml]
configurations: [name-references.yaml]
configMapGenerator:
  - {name: settings, literals: [colour=teal]}
secretGenerator:
  - {name: login, literals: [password=not-a-real-one]}
