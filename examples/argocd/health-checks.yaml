# kubectl patch configmap argocd-cm -n argocd --patch-file examples/argocd/health-checks.yaml
#
# Each kind has one condition that says whether all is well, and Stalled when it will not get better
# by itself. So one script serves all three.
data:
  resource.customizations.health.kubedag.dev_DAG: &check |
    local health = {status = "Progressing", message = "Waiting for the kubedag operator"}
    local status = obj.status
    if status == nil or status.observedGeneration ~= obj.metadata.generation then
      return health
    end
    for _, condition in ipairs(status.conditions or {}) do
      if condition.type == "Ready" or condition.type == "Succeeded" then
        health.message = condition.reason
        if condition.message ~= nil and condition.message ~= "" then
          health.message = condition.reason .. ": " .. condition.message
        end
        if condition.status == "True" then
          health.status = "Healthy"
        end
      elseif condition.type == "Stalled" and condition.status == "True" then
        health.status = "Degraded"
      end
    end
    return health
  resource.customizations.health.kubedag.dev_DAGRun: *check
  resource.customizations.health.kubedag.dev_Namespace: *check
