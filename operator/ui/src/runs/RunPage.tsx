import { RotateCcw, Square } from "lucide-react";
import { type Api, send, within } from "../api/client";
import { useApi, useChange, useMay } from "../api/queries";
import { Ask } from "../parts/Form";
import { Graph } from "../parts/Graph";
import { Empty, Fault, Loaded, Notice } from "../parts/States";
import { isActive, Status } from "../parts/Status";
import { Facts } from "../parts/Table";
import { Tabs } from "../parts/Tabs";
import { duration, Time } from "../parts/Time";
import { Page } from "../shell/Page";
import { placeOf, useSearch } from "../shell/places";
import { Artifacts, Values } from "./Results";
import { whoStarted } from "./RunList";
import { Steps } from "./Steps";
import { Timeline } from "./Timeline";

interface Props {
  namespace: string;
  dag: string;
  id: string;
  sub?: string;
}

const TABS = {
  "": "Graph",
  timeline: "Timeline",
  values: "Parameters and outputs",
  artifacts: "Artifacts",
};

/** Where someone who opens the run should look first. */
function mostTelling(nodes: Api["Node"][]): Api["Node"] | undefined {
  const first = (phase: string) => nodes.find((node) => node.phase === phase);
  return (
    first("Failed") ??
    first("Running") ??
    first("Aborted") ??
    nodes.findLast((node) => node.startedAt) ??
    nodes[0]
  );
}

export function RunPage({ namespace, dag, id, sub }: Props) {
  const [search, setSearch] = useSearch();
  const top = `${within(namespace)}/dag-runs/${dag}/${id}`;
  const path = sub ? `${top}/sub-dag-runs/${sub}` : top;
  const place = placeOf(namespace, `runs/${dag}/${id}`);
  const reading = useApi<Api["Run"]>(path, {
    query: { attempt: search.get("attempt") ?? "" },
    every: (data) => (isActive(data?.dagRunDetails.phase) ? 1 : 10),
  });
  const run = reading.data?.dagRunDetails;
  const stop = useChange(() => send("POST", `${top}/stop`));
  const retry = useChange(() =>
    send("POST", `${top}/retry`).then(() => setSearch({ attempt: "", step: "" })),
  );
  const mayControl =
    useMay(namespace)("CONTROL_RUNS") && !sub && run?.attempt === run?.attempts.at(-1);
  const trail: [string, string][] = [[dag, placeOf(namespace, `dags/${dag}`)]];
  if (sub) trail.push([id, place]);

  const actions = run && (
    <>
      {run.attempts.length > 1 && (
        <select
          aria-label="Attempt"
          value={run.attempt}
          onChange={(event) => setSearch({ attempt: event.target.value, step: "" })}
        >
          {run.attempts.map((each) => (
            <option key={each} value={each}>
              Attempt {each} of {run.attempts.length}
            </option>
          ))}
        </select>
      )}
      {mayControl && isActive(run.phase) && (
        <Ask
          label={
            <>
              <Square /> Stop
            </>
          }
          title={`Stop ${id}?`}
          change={stop}
          action="Stop the run"
          danger
        >
          Its steps are ended, and its abort and exit handlers run.
        </Ask>
      )}
      {mayControl && !isActive(run.phase) && run.phase !== "Succeeded" && (
        <button
          type="button"
          className="primary"
          disabled={retry.isPending}
          onClick={() => retry.mutate()}
        >
          <RotateCcw /> Retry
        </button>
      )}
    </>
  );
  return (
    <Page
      namespace={namespace}
      title={sub ? (run?.name ?? sub) : id}
      trail={trail}
      badge={
        run && (
          <span role="status" aria-label="The run's status">
            <Status phase={run.phase} />
          </span>
        )
      }
      actions={actions}
    >
      <Fault error={retry.error} />
      <Loaded from={reading}>
        {({ dagRunDetails }) => <Details run={dagRunDetails} path={path} place={place} />}
      </Loaded>
    </Page>
  );
}

function Details({ run, path, place }: { run: Api["RunDetails"]; path: string; place: string }) {
  const [search, setSearch] = useSearch();
  const tab = search.get("tab") ?? "";
  const chosen =
    run.nodes.find((node) => node.step.name === search.get("step")) ?? mostTelling(run.nodes);
  const choice = { chosen: chosen?.step.name, onChoose: (step: string) => setSearch({ step }) };
  const steps = run.nodes.map((node) => ({
    ...node.step,
    phase: node.phase,
    detail: duration(node),
  }));
  const facts = {
    Started: <Time at={run.startedAt} />,
    Duration: duration(run),
    "Started by": whoStarted(run),
    Steps:
      run.nodes.length > 0 &&
      `${run.nodes.filter((node) => !isActive(node.phase)).length} of ${run.nodes.length}`,
  };
  const isDrawn = tab === "" || tab === "timeline";
  return (
    <>
      {run.message && (
        <Notice kind={run.phase === "Failed" ? "error" : "info"}>{run.message}</Notice>
      )}
      {run.notes.map((note) => (
        <Notice key={note}>{note}</Notice>
      ))}
      <div className="card">
        <div className="strip">
          <Tabs
            label="Run"
            tabs={TABS}
            chosen={tab}
            onChoose={(next) => setSearch({ tab: next })}
          />
          <Facts facts={facts} />
        </div>
        {isDrawn && !chosen && (
          <Empty title={isActive(run.phase) ? "No step has started yet" : "No step ran"} />
        )}
        {tab === "" && chosen && <Graph steps={steps} {...choice} />}
        {tab === "timeline" && chosen && <Timeline nodes={run.nodes} {...choice} />}
        {tab === "values" && <Values run={run} />}
        {tab === "artifacts" && <Artifacts key={run.phase} path={path} attempt={run.attempt} />}
      </div>
      {chosen && (
        <Steps run={run} node={chosen} path={path} place={place} onChoose={choice.onChoose} />
      )}
    </>
  );
}
