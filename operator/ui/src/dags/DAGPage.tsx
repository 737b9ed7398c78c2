import { Trash2 } from "lucide-react";
import { useState } from "react";
import { useLocation } from "wouter";
import { type Api, namespacePath, send } from "../api/client";
import { useApi, useApiMutation, usePermissionCheck } from "../api/queries";
import { Notice, QueryResult } from "../components/Feedback";
import { ConfirmButton } from "../components/Form";
import { Graph } from "../components/Graph";
import { RecentRuns } from "../components/Status";
import { DetailsList } from "../components/Table";
import { Tabs } from "../components/Tabs";
import { Time } from "../components/Time";
import { RunHistory } from "../runs/RunList";
import { Page } from "../shell/Page";
import { pageUrl, useUrlState } from "../shell/routes";
import { DAGEditor } from "./DAGEditor";
import { StartButton } from "./StartButton";
import { SuspendButton } from "./SuspendButton";

/** Shows one DAG: its graph and history, or its YAML. */
export function DAGPage({ namespace, name }: { namespace: string; name: string }) {
  const path = `${namespacePath(namespace)}/dags/${name}`;
  const apiQuery = useApi<Api["DAGDetails"]>(path, { pollSeconds: 5 });
  const [search, setSearch] = useUrlState();
  const tab = search.get("tab") ?? "";
  const can = usePermissionCheck(namespace);
  const [, navigate] = useLocation();
  const deletion = useApiMutation(() =>
    send("DELETE", path).then(() => navigate(pageUrl(namespace, "dags"))),
  );
  const { data } = apiQuery;
  const actions = data && (
    <>
      {can("DELETE_DAGS") && (
        <ConfirmButton
          label={
            <>
              <Trash2 /> Delete
            </>
          }
          title={`Delete ${name}?`}
          mutation={deletion}
          action="Delete the DAG"
          danger
        >
          Its history stays.{" "}
          {data.managedBy && `${data.managedBy} manages it, and may create it again.`}
        </ConfirmButton>
      )}
      <SuspendButton dag={data} />
      {can("START_RUNS") && <StartButton dag={data} />}
    </>
  );
  return (
    <Page
      namespace={namespace}
      title={name}
      badge={data?.suspended && <span className="badge">Suspended</span>}
      description={data?.dag.description}
      actions={actions}
    >
      <QueryResult query={apiQuery}>
        {(dag) => (
          <>
            {dag.errors.length > 0 && <Notice kind="error">{dag.errors.join("\n")}</Notice>}
            <Tabs
              label="DAG"
              tabs={{ "": "Overview", yaml: "YAML" }}
              selected={tab}
              onSelect={(next) => setSearch({ tab: next })}
            />
            {tab === "yaml" ? <DAGEditor dag={dag} /> : <Overview dag={dag} />}
          </>
        )}
      </QueryResult>
    </Page>
  );
}

function Overview({ dag }: { dag: Api["DAGDetails"] }) {
  const [selected, setSelected] = useState("");
  const schedule = dag.dag.schedule.map((entry) => entry.expression).join(", ");
  const details = {
    Schedule: schedule ? <code>{schedule}</code> : "None",
    "Next run": dag.nextRun && !dag.suspended && <Time at={dag.nextRun} />,
    Queue: dag.dag.queue,
    Labels: dag.dag.labels.join(", "),
    "Managed by": dag.managedBy,
    "Synced from": dag.syncedFile,
    "Recent results": <RecentRuns phases={dag.recent} />,
  };
  return (
    <>
      <div className="card">
        <DetailsList details={details} />
        {dag.steps.length > 0 && (
          <Graph
            steps={dag.steps.map((step) => ({ ...step, detail: step.kind }))}
            selected={selected}
            onSelect={setSelected}
          />
        )}
      </div>
      <h2>History</h2>
      <RunHistory namespace={dag.namespace} dag={dag.fileName} />
    </>
  );
}
