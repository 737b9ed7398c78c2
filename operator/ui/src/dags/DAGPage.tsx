import { Trash2 } from "lucide-react";
import { useState } from "react";
import { useLocation } from "wouter";
import { type Api, send, within } from "../api/client";
import { useApi, useChange, useMay } from "../api/queries";
import { Ask } from "../parts/Form";
import { Graph } from "../parts/Graph";
import { Loaded, Notice } from "../parts/States";
import { Recent } from "../parts/Status";
import { Facts } from "../parts/Table";
import { Tabs } from "../parts/Tabs";
import { Time } from "../parts/Time";
import { History } from "../runs/RunList";
import { Page } from "../shell/Page";
import { placeOf, useSearch } from "../shell/places";
import { DAGEditor } from "./DAGEditor";
import { Start } from "./Start";
import { Suspend } from "./Suspend";

export function DAGPage({ namespace, name }: { namespace: string; name: string }) {
  const path = `${within(namespace)}/dags/${name}`;
  const reading = useApi<Api["DAGDetails"]>(path, { every: 5 });
  const [search, setSearch] = useSearch();
  const tab = search.get("tab") ?? "";
  const may = useMay(namespace);
  const navigate = useLocation()[1];
  const removal = useChange(() =>
    send("DELETE", path).then(() => navigate(placeOf(namespace, "dags"))),
  );
  const { data } = reading;
  const actions = data && (
    <>
      {may("DELETE_DAGS") && (
        <Ask
          label={
            <>
              <Trash2 /> Delete
            </>
          }
          title={`Delete ${name}?`}
          change={removal}
          action="Delete the DAG"
          danger
        >
          Its history stays.{" "}
          {data.managedBy && `${data.managedBy} manages it, and may create it again.`}
        </Ask>
      )}
      <Suspend dag={data} />
      {may("START_RUNS") && <Start dag={data} />}
    </>
  );
  return (
    <Page
      namespace={namespace}
      title={name}
      badge={data?.suspended && <span className="badge">Suspended</span>}
      about={data?.dag.description}
      actions={actions}
    >
      <Loaded from={reading}>
        {(dag) => (
          <>
            {dag.errors.length > 0 && <Notice kind="error">{dag.errors.join("\n")}</Notice>}
            <Tabs
              label="DAG"
              tabs={{ "": "Overview", yaml: "YAML" }}
              chosen={tab}
              onChoose={(next) => setSearch({ tab: next })}
            />
            {tab === "yaml" ? <DAGEditor dag={dag} /> : <Overview dag={dag} />}
          </>
        )}
      </Loaded>
    </Page>
  );
}

function Overview({ dag }: { dag: Api["DAGDetails"] }) {
  const [chosen, setChosen] = useState("");
  const schedule = dag.dag.schedule.map((each) => each.expression).join(", ");
  const facts = {
    Schedule: schedule ? <code>{schedule}</code> : "None",
    "Next run": dag.nextRun && !dag.suspended && <Time at={dag.nextRun} />,
    Queue: dag.dag.queue,
    Labels: dag.dag.labels.join(", "),
    "Managed by": dag.managedBy,
    "Synced from": dag.syncedFile,
    "Recent results": <Recent phases={dag.recent} />,
  };
  return (
    <>
      <div className="card">
        <Facts facts={facts} />
        {dag.steps.length > 0 && (
          <Graph
            steps={dag.steps.map((step) => ({ ...step, detail: step.kind }))}
            chosen={chosen}
            onChoose={setChosen}
          />
        )}
      </div>
      <h2>History</h2>
      <History namespace={dag.namespace} dag={dag.fileName} />
    </>
  );
}
