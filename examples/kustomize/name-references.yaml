# Tells Kustomize which fields of kubedag's resources name another object. It then keeps them right
# when a prefix, a suffix or a generator's hash changes that name.
nameReference:
  - group: kubedag.dev
    kind: DAG
    fieldSpecs:
      - {kind: DAGRun, path: spec/dag}
      - {kind: DAG, path: spec/steps/with/dag}
      - {kind: DAG, path: spec/steps/foreach/steps/with/dag}
      - {kind: DAG, path: spec/dags/steps/with/dag}
      - {kind: DAG, path: spec/handler_on/init/with/dag}
      - {kind: DAG, path: spec/handler_on/success/with/dag}
      - {kind: DAG, path: spec/handler_on/failure/with/dag}
      - {kind: DAG, path: spec/handler_on/abort/with/dag}
      - {kind: DAG, path: spec/handler_on/exit/with/dag}
      - {kind: DAG, path: spec/steps/call}
  - version: v1
    kind: ConfigMap
    fieldSpecs:
      - {kind: DAG, path: spec/runner/volumes/configMap/name}
      - {kind: DAG, path: spec/dags/runner/volumes/configMap/name}
      - {kind: DAG, path: spec/kubernetes/volumes/config_map/name}
      - {kind: DAG, path: spec/kubernetes/env/value_from/config_map_key_ref/name}
      - {kind: DAG, path: spec/kubernetes/env_from/config_map_ref/name}
      - {kind: DAG, path: spec/steps/with/volumes/config_map/name}
      - {kind: DAG, path: spec/steps/with/env/value_from/config_map_key_ref/name}
      - {kind: DAG, path: spec/steps/with/env_from/config_map_ref/name}
  - version: v1
    kind: Secret
    fieldSpecs:
      - {kind: DAG, path: spec/secrets/options/secret_name}
      - {kind: DAG, path: spec/dags/secrets/options/secret_name}
      - {kind: DAG, path: spec/source/secretName}
      - {kind: DAG, path: spec/runner/volumes/secret/secretName}
      - {kind: DAG, path: spec/runner/imagePullSecrets/name}
      - {kind: DAG, path: spec/dags/runner/volumes/secret/secretName}
      - {kind: DAG, path: spec/dags/runner/imagePullSecrets/name}
      - {kind: DAG, path: spec/kubernetes/volumes/secret/secret_name}
      - {kind: DAG, path: spec/kubernetes/env/value_from/secret_key_ref/name}
      - {kind: DAG, path: spec/kubernetes/env_from/secret_ref/name}
      - {kind: DAG, path: spec/kubernetes/image_pull_secrets}
      - {kind: DAG, path: spec/steps/with/volumes/secret/secret_name}
      - {kind: DAG, path: spec/steps/with/env/value_from/secret_key_ref/name}
      - {kind: DAG, path: spec/steps/with/env_from/secret_ref/name}
      - {kind: DAG, path: spec/steps/with/image_pull_secrets}
  - version: v1
    kind: PersistentVolumeClaim
    fieldSpecs:
      - {kind: DAG, path: spec/runner/volumes/persistentVolumeClaim/claimName}
      - {kind: DAG, path: spec/dags/runner/volumes/persistentVolumeClaim/claimName}
      - {kind: DAG, path: spec/kubernetes/volumes/persistent_volume_claim/claim_name}
      - {kind: DAG, path: spec/steps/with/volumes/persistent_volume_claim/claim_name}
  - version: v1
    kind: ServiceAccount
    fieldSpecs:
      - {kind: DAG, path: spec/runner/serviceAccountName}
      - {kind: DAG, path: spec/dags/runner/serviceAccountName}
      - {kind: DAG, path: spec/kubernetes/service_account}
      - {kind: DAG, path: spec/steps/with/service_account}
