import { Trash2 } from "lucide-react";
import { useLocation } from "wouter";
import { type Api, send, within } from "../api/client";
import { useApi, useChange, useMay } from "../api/queries";
import { Ask } from "../parts/Form";
import { Loaded, Notice } from "../parts/States";
import { Tabs } from "../parts/Tabs";
import { YamlForm } from "../parts/YamlForm";
import { Page } from "../shell/Page";
import { useSearch } from "../shell/places";
import { General } from "./General";
import { Roles } from "./Roles";

export function NamespacePage({ namespace }: { namespace: string }) {
  const reading = useApi<Api["NamespaceView"]>(within(namespace), {
    every: (data) => (data?.isReady ? 15 : 1),
  });
  const [search, setSearch] = useSearch();
  const tab = search.get("tab") ?? "";
  const may = useMay(namespace);
  const mayEdit = may("UPDATE_NAMESPACE");
  return (
    <Page
      namespace={namespace}
      title="Settings"
      trail={[["Namespaces", "/namespaces"]]}
      about={reading.data?.description}
      actions={
        may("DELETE_NAMESPACE") && namespace !== "default" && <Delete namespace={namespace} />
      }
    >
      <Loaded from={reading}>
        {(view) => (
          <>
            {!view.isReady && <Notice kind="warning">{view.message}</Notice>}
            <Tabs
              label="Settings"
              tabs={{ "": "General", base: "Base config", roles: "Roles" }}
              chosen={tab}
              onChoose={(next) => setSearch({ tab: next })}
            />
            {tab === "" && <General view={view} mayEdit={mayEdit} />}
            {tab === "base" && <BaseConfig namespace={namespace} mayEdit={mayEdit} />}
            {tab === "roles" && <Roles namespace={namespace} mayEdit={mayEdit} />}
          </>
        )}
      </Loaded>
    </Page>
  );
}

function BaseConfig({ namespace, mayEdit }: { namespace: string; mayEdit: boolean }) {
  const path = `${within(namespace)}/base-config`;
  return (
    <Loaded from={useApi<Api["BaseConfig"]>(path)}>
      {({ spec, version }) => (
        <YamlForm
          name={`${namespace}:base`}
          label="The base config"
          saved={{ text: spec ?? "", version }}
          action={mayEdit ? "Save" : undefined}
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
    </Loaded>
  );
}

function Delete({ namespace }: { namespace: string }) {
  const navigate = useLocation()[1];
  const removal = useChange(() =>
    send("DELETE", within(namespace)).then(() => navigate("/namespaces")),
  );
  const dags = useApi<Api["DAGs"]>(`${within(namespace)}/dags`, { query: { perPage: 1 } }).data
    ?.dags;
  const runs = useApi<Api["Runs"]>(`${within(namespace)}/dag-runs`, { query: { limit: 1 } }).data
    ?.dagRuns;
  const isEmpty = !dags?.length && !runs?.length;
  return (
    <Ask
      label={
        <>
          <Trash2 /> Delete
        </>
      }
      title={`Delete ${namespace}?`}
      change={removal}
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
    </Ask>
  );
}
