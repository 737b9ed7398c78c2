import { CalendarCheck, CalendarOff } from "lucide-react";
import { type Api, send, within } from "../api/client";
import { useChange, useMay } from "../api/queries";
import { Ask } from "../parts/Form";
import { Fault } from "../parts/States";

export function Suspend({ dag, small }: { dag: Api["DAGFile"]; small?: boolean }) {
  const change = useChange(() =>
    send("POST", `${within(dag.namespace)}/dags/${dag.fileName}/suspend`, {
      suspend: !dag.suspended,
    }),
  );
  const applies = dag.suspended || dag.dag.schedule.length > 0;
  if (!useMay(applies ? dag.namespace : "")("UPDATE_DAGS")) return null;
  const word = dag.suspended ? "Resume" : "Suspend";
  const label = (
    <>
      {!small && (dag.suspended ? <CalendarCheck /> : <CalendarOff />)}
      {word}
    </>
  );
  if (dag.managedBy && dag.managedBy !== "kubectl") {
    return (
      <Ask label={label} title={`${word} ${dag.fileName}?`} change={change} action={word}>
        {dag.managedBy} manages this DAG, and may undo it.
      </Ask>
    );
  }
  return (
    <>
      <button
        type="button"
        aria-label={`${word} ${dag.fileName}`}
        aria-busy={change.isPending}
        onClick={() => change.mutate()}
      >
        {label}
      </button>
      <Fault error={change.error} />
    </>
  );
}
