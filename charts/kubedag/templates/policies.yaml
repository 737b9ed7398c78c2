{{/* The API server enforces these itself, so they hold while the operator is down. */}}
{{- include "kubedag.policy" (list . "kubedag-run-status") }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [kubedag.dev]
        apiVersions: ["*"]
        resources: [dagruns/status]
        operations: [UPDATE]
  matchConditions:
    - name: an-account-of-the-namespace
      expression: >-
        request.userInfo.username.startsWith('system:serviceaccount:' + request.namespace + ':')
        && request.userInfo.username != {{ include "kubedag.operatorUser" . }}
  variables:
    - name: before
      expression: "has(oldObject.status) ? dyn(oldObject.status) : dyn({})"
    - name: after
      expression: "has(object.status) ? dyn(object.status) : dyn({})"
    - name: own
      expression: "['phase', 'conditions', 'startedAt', 'progress', 'steps', 'outputs', 'store']"
  validations:
    - expression: >-
        'podUID' in variables.before
        && request.userInfo.?extra[?'authentication.kubernetes.io/pod-uid'].orValue([])
           == [variables.before.podUID]
      reason: Forbidden
      message: only the run's own pod may write its status
    - expression: >-
        !('finishedAt' in variables.before)
        || ('store' in variables.before && variables.before.store.state in ['Streaming', 'Waiting']
            && variables.own.all(key, key == 'store' || variables.after[?key] == variables.before[?key]))
      reason: Invalid
      message: the run has finished
    - expression: >-
        variables.before.all(key, key in variables.own || key in variables.after)
        && variables.after.all(key, key in variables.own
             || (key in variables.before && variables.after[key] == variables.before[key]))
      reason: Forbidden
      message: a run's pod may write only its progress and its result

{{- include "kubedag.policy" (list . "kubedag-run-origin") }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [kubedag.dev]
        apiVersions: ["*"]
        resources: [dagruns]
        operations: [CREATE, UPDATE]
  matchConditions:
    - name: not-the-control-plane
      expression: {{ include "kubedag.isNotControlPlane" . }}
  variables:
    - name: before
      expression: "oldObject == null ? {} : oldObject.metadata.?annotations.orValue({})"
    - name: after
      expression: object.metadata.?annotations.orValue({})
  validations:
    - expression: >-
        ['kubedag.dev/trigger', 'kubedag.dev/scheduled-at', 'kubedag.dev/not-before',
         'kubedag.dev/call', 'kubedag.dev/stored-at', 'kubedag.dev/resumes']
          .all(key, variables.after[?key].orValue('') == variables.before[?key].orValue(''))
        || authorizer.group('kubedag.dev').resource('dagnamespaces').check('create').allowed()
      reason: Forbidden
      message: only kubedag sets the annotations that say how a run was started
    - expression: >-
        variables.after[?'kubedag.dev/started-by'].orValue('') in (oldObject == null
          ? ['', request.userInfo.username]
          : [variables.before[?'kubedag.dev/started-by'].orValue('')])
      reason: Forbidden
      message: kubedag.dev/started-by names who created the run, and cannot be changed or removed

{{- include "kubedag.policy" (list . "kubedag-namespace") }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [kubedag.dev]
        apiVersions: ["*"]
        resources: [dagnamespaces]
        operations: [CREATE, UPDATE, DELETE]
  variables:
    - name: isGlobalAdmin
      expression: authorizer.group('kubedag.dev').resource('dagnamespaces').check('create').allowed()
  validations:
    - expression: >-
        request.operation != 'CREATE'
        || !(object.metadata.name.startsWith('kube-') || object.metadata.name == '{{ .Release.Namespace }}')
      message: kube-* and {{ .Release.Namespace }} are reserved for Kubernetes and kubedag. Choose another name
    - expression: request.operation != 'DELETE' || oldObject.metadata.name != 'default'
      message: the default namespace is built in, and cannot be deleted
    {{- range list "allowedServiceAccounts" "allowedPodLabels" "allowedPodAnnotations" "allowedPriorityClasses" }}
    - expression: >-
        request.operation != 'UPDATE'
        || object.?spec.?{{ . }}.orValue([])
             .all(name, name in oldObject.?spec.?{{ . }}.orValue([]))
        || variables.isGlobalAdmin
      reason: Forbidden
      message: only a global admin can add to {{ . }}
    {{- end }}
    - expression: >-
        request.operation != 'UPDATE'
        || object.?spec.?podDefaults.orValue({}) == oldObject.?spec.?podDefaults.orValue({})
        || variables.isGlobalAdmin
      reason: Forbidden
      message: only a global admin can change podDefaults
    - expression: >-
        request.operation != 'UPDATE'
        || object.?spec.?storeSize.orValue('') == oldObject.?spec.?storeSize.orValue('')
        || variables.isGlobalAdmin
      reason: Forbidden
      message: only a global admin can change storeSize
    - expression: >-
        request.operation != 'UPDATE'
        || !oldObject.?spec.?allowedSecrets.hasValue()
        || (object.?spec.?allowedSecrets.hasValue()
            && object.spec.allowedSecrets.all(name, name in oldObject.spec.allowedSecrets))
        || variables.isGlobalAdmin
      reason: Forbidden
      message: only a global admin can add to allowedSecrets, or remove the list

{{- include "kubedag.policy" (list . "kubedag-operator") }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [pods, pods/ephemeralcontainers, configmaps, secrets, serviceaccounts, persistentvolumeclaims]
        operations: [CREATE, UPDATE, DELETE]
      - apiGroups: [batch]
        apiVersions: [v1]
        resources: [jobs]
        operations: [CREATE, UPDATE, DELETE]
      - apiGroups: [networking.k8s.io]
        apiVersions: [v1]
        resources: [networkpolicies]
        operations: [CREATE]
      - apiGroups: [rbac.authorization.k8s.io]
        apiVersions: [v1]
        resources: [rolebindings, clusterroles, clusterrolebindings]
        operations: [CREATE, UPDATE, DELETE]
  matchConditions:
    - name: the-control-plane
      expression: {{ include "kubedag.isNotControlPlane" . | replace "!" "" }}
  variables:
    - name: metadata
      expression: "(oldObject == null ? object : oldObject).metadata"
    - name: place
      expression: request.?namespace.orValue('')
  validations:
    - expression: "!variables.place.startsWith('kube-') && variables.place != '{{ .Release.Namespace }}'"
      reason: Forbidden
      message: kubedag writes nothing in kube-* or in its own namespace
    - expression: >-
        request.resource.resource in ['pods', 'configmaps', 'secrets', 'jobs', 'persistentvolumeclaims']
          ? ['kubedag.dev/run', 'kubedag.dev/agent'].exists(key, key in variables.metadata.?labels.orValue({}))
            || (request.resource.resource == 'configmaps' && variables.metadata.name == 'kubedag-ca')
          : variables.metadata.name.startsWith(variables.place == '' ? 'kubedag-namespace:' : 'kubedag-')
      reason: Forbidden
      message: kubedag touches only its own objects
    - expression: >-
        request.resource.resource != 'networkpolicies'
        || (!has(object.spec.ingress) && !has(object.spec.egress)
            && 'kubedag.dev/agent' in object.spec.podSelector.?matchLabels.orValue({}))
      reason: Forbidden
      message: kubedag only closes the network of its agent's pods
