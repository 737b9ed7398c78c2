import { Trash2 } from "lucide-react";
import { useLocation } from "wouter";
import { type Api, namespacePath, send } from "../api/client";
import { useApi, useApiMutation, usePermissionCheck } from "../api/queries";
import { Notice, QueryResult } from "../components/Feedback";
import { ConfirmButton } from "../components/Form";
import { Tabs } from "../components/Tabs";
import { YamlForm } from "../components/YamlForm";
import { Page } from "../shell/Page";
import { useUrlState } from "../shell/routes";
import { GeneralSettings } from "./GeneralSettings";
import { Roles } from "./Roles";

/** Shows a namespace's settings, base config and roles. */
export function NamespacePage({ namespace }: { namespace: string }) {
  const apiQuery = useApi<Api["NamespaceView"]>(namespacePath(namespace), {
    pollSeconds: (data) => (data?.isReady ? 15 : 1),
  });
  const [search, setSearch] = useUrlState();
  const tab = search.get("tab") ?? "";
  const can = usePermissionCheck(namespace);
  const canEdit = can("UPDATE_NAMESPACE");
  return (
    <Page
      namespace={namespace}
      title="Settings"
      breadcrumbs={[["Namespaces", "/namespaces"]]}
      description={apiQuery.data?.description}
      actions={
        can("DELETE_NAMESPACE") &&
        namespace !== "default" && <DeleteNamespaceButton namespace={namespace} />
      }
    >
      <QueryResult query={apiQuery}>
        {(view) => (
          <>
            {!view.isReady && <Notice kind="warning">{view.message}</Notice>}
            <Tabs
              label="Settings"
              tabs={{ "": "General", base: "Base config", roles: "Roles" }}
              selected={tab}
              onSelect={(next) => setSearch({ tab: next })}
            />
            {tab === "" && <GeneralSettings view={view} canEdit={canEdit} />}
            {tab === "base" && <BaseConfig namespace={namespace} canEdit={canEdit} />}
            {tab === "roles" && <Roles namespace={namespace} canEdit={canEdit} />}
          </>
        )}
      </QueryResult>
    </Page>
  );
}

function BaseConfig({ namespace, canEdit }: { namespace: string; canEdit: boolean }) {
  const path = `${namespacePath(namespace)}/base-config`;
  return (
    <QueryResult query={useApi<Api["BaseConfig"]>(path)}>
      {({ spec, version }) => (
        <YamlForm
          name={`${namespace}:base`}
          label="The base config"
          saved={{ text: spec ?? "", version }}
          action={canEdit ? "Save" : undefined}
          save={(draft) =>
            send("PUT", path, {
              spec: draft.text.trim() ? draft.text : null,
              version: draft.version,
            })
          }
        >
          <p className="muted">
            Every DAG here inherits these settings, such as <code>env</code> and{" "}
            <code>handler_on</code>. While this is empty, the installation's base config applies.
          </p>
        </YamlForm>
      )}
    </QueryResult>
  );
}

function DeleteNamespaceButton({ namespace }: { namespace: string }) {
  const [, navigate] = useLocation();
  const deletion = useApiMutation(() =>
    send("DELETE", namespacePath(namespace)).then(() => navigate("/namespaces")),
  );
  const dags = useApi<Api["DAGs"]>(`${namespacePath(namespace)}/dags`, { query: { perPage: 1 } });
  const runs = useApi<Api["Runs"]>(`${namespacePath(namespace)}/dag-runs`, { query: { limit: 1 } });
  const isEmpty = !dags.data?.dags.length && !runs.data?.dagRuns.length;
  return (
    <ConfirmButton
      label={
        <>
          <Trash2 /> Delete
        </>
      }
      title={`Delete ${namespace}?`}
      mutation={deletion}
      action={isEmpty ? "Delete the namespace" : undefined}
      danger
    >
      {isEmpty ? (
        "Its settings and roles go. The Kubernetes namespace stays."
      ) : (
        <p>
          Only an empty namespace can be deleted. First delete its DAGs, and its history with{" "}
          <code>kubedag history delete --all -n {namespace}</code>.
        </p>
      )}
    </ConfirmButton>
  );
}
