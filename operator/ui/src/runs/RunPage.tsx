import { RotateCcw, Square } from "lucide-react";
import { type Api, namespacePath, send } from "../api/client";
import { useApi, useApiMutation, usePermissionCheck } from "../api/queries";
import { EmptyState, ErrorNotice, Notice, QueryResult } from "../components/Feedback";
import { ConfirmButton } from "../components/Form";
import { formatDuration } from "../components/format";
import { Graph } from "../components/Graph";
import { isActive, StatusBadge } from "../components/Status";
import { DetailsList } from "../components/Table";
import { Tabs } from "../components/Tabs";
import { Time } from "../components/Time";
import { Page } from "../shell/Page";
import { pageUrl, useUrlState } from "../shell/routes";
import { Artifacts, RunValues } from "./Results";
import { startedBy } from "./RunList";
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

/** Returns the step at which someone who opens the run should look first. */
function defaultStep(nodes: Api["Node"][]): Api["Node"] | undefined {
  const first = (phase: string) => nodes.find((node) => node.phase === phase);
  return (
    first("Failed") ??
    first("Running") ??
    first("Aborted") ??
    nodes.findLast((node) => node.startedAt) ??
    nodes[0]
  );
}

/** Shows one attempt of a run, or of one of its sub-runs. */
export function RunPage({ namespace, dag, id, sub }: Props) {
  const [search, setSearch] = useUrlState();
  const topLevelPath = `${namespacePath(namespace)}/dag-runs/${dag}/${id}`;
  const path = sub ? `${topLevelPath}/sub-dag-runs/${sub}` : topLevelPath;
  const runUrl = pageUrl(namespace, `runs/${dag}/${id}`);
  const apiQuery = useApi<Api["Run"]>(path, {
    query: { attempt: search.get("attempt") ?? "" },
    pollSeconds: (data) => (isActive(data?.dagRunDetails.phase) ? 1 : 10),
  });
  const run = apiQuery.data?.dagRunDetails;
  const stop = useApiMutation(() => send("POST", `${topLevelPath}/stop`));
  const retry = useApiMutation(() =>
    send("POST", `${topLevelPath}/retry`).then(() => setSearch({ attempt: "", step: "" })),
  );
  const can = usePermissionCheck(namespace);
  const isLastAttempt = run?.attempt === run?.attempts.at(-1);
  const canControl = can("CONTROL_RUNS") && !sub && isLastAttempt;
  const breadcrumbs: [string, string][] = [[dag, pageUrl(namespace, `dags/${dag}`)]];
  if (sub) breadcrumbs.push([id, runUrl]);

  const actions = run && (
    <>
      {run.attempts.length > 1 && (
        <select
          aria-label="Attempt"
          value={run.attempt}
          onChange={(event) => setSearch({ attempt: event.target.value, step: "" })}
        >
          {run.attempts.map((attempt) => (
            <option key={attempt} value={attempt}>
              Attempt {attempt} of {run.attempts.length}
            </option>
          ))}
        </select>
      )}
      {canControl && isActive(run.phase) && (
        <ConfirmButton
          label={
            <>
              <Square /> Stop
            </>
          }
          title={`Stop ${id}?`}
          mutation={stop}
          action="Stop the run"
          danger
        >
          Its steps are ended, and its abort and exit handlers run.
        </ConfirmButton>
      )}
      {canControl && !isActive(run.phase) && run.phase !== "Succeeded" && (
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
      breadcrumbs={breadcrumbs}
      badge={
        run && (
          <span role="status" aria-label="The run's status">
            <StatusBadge phase={run.phase} />
          </span>
        )
      }
      actions={actions}
    >
      <ErrorNotice error={retry.error} />
      <QueryResult query={apiQuery}>
        {({ dagRunDetails }) => <RunDetails run={dagRunDetails} path={path} runUrl={runUrl} />}
      </QueryResult>
    </Page>
  );
}

function RunDetails({
  run,
  path,
  runUrl,
}: {
  run: Api["RunDetails"];
  path: string;
  runUrl: string;
}) {
  const [search, setSearch] = useUrlState();
  const tab = search.get("tab") ?? "";
  const selected =
    run.nodes.find((node) => node.step.name === search.get("step")) ?? defaultStep(run.nodes);
  const selection = {
    selected: selected?.step.name,
    onSelect: (step: string) => setSearch({ step }),
  };
  const steps = run.nodes.map((node) => ({
    ...node.step,
    phase: node.phase,
    detail: formatDuration(node),
  }));
  const details = {
    Started: <Time at={run.startedAt} />,
    Duration: formatDuration(run),
    "Started by": startedBy(run),
    Steps:
      run.nodes.length > 0 &&
      `${run.nodes.filter((node) => !isActive(node.phase)).length} of ${run.nodes.length}`,
  };
  const showsSteps = tab === "" || tab === "timeline";
  return (
    <>
      {run.message && (
        <Notice kind={run.phase === "Failed" ? "error" : "info"}>{run.message}</Notice>
      )}
      {run.notes.map((note) => (
        <Notice key={note}>{note}</Notice>
      ))}
      <div className="card">
        <div className="toolbar">
          <Tabs
            label="Run"
            tabs={TABS}
            selected={tab}
            onSelect={(next) => setSearch({ tab: next })}
          />
          <DetailsList details={details} />
        </div>
        {showsSteps && !selected && (
          <EmptyState title={isActive(run.phase) ? "No step has started yet" : "No step ran"} />
        )}
        {tab === "" && selected && <Graph steps={steps} {...selection} />}
        {tab === "timeline" && selected && <Timeline nodes={run.nodes} {...selection} />}
        {tab === "values" && <RunValues run={run} />}
        {tab === "artifacts" && <Artifacts key={run.phase} path={path} attempt={run.attempt} />}
      </div>
      {selected && (
        <Steps
          run={run}
          node={selected}
          path={path}
          runUrl={runUrl}
          onSelect={selection.onSelect}
        />
      )}
    </>
  );
}
