import { CalendarCheck, CalendarOff } from "lucide-react";
import { type Api, namespacePath, send } from "../api/client";
import { useApiMutation, usePermissionCheck } from "../api/queries";
import { ErrorNotice } from "../components/Feedback";
import { ConfirmButton } from "../components/Form";

/** Suspends or resumes a DAG's schedule. It asks first where a GitOps tool may undo that. */
export function SuspendButton({ dag, small }: { dag: Api["DAGFile"]; small?: boolean }) {
  const mutation = useApiMutation(() =>
    send("POST", `${namespacePath(dag.namespace)}/dags/${dag.fileName}/suspend`, {
      suspend: !dag.suspended,
    }),
  );
  const hasSchedule = dag.suspended || dag.dag.schedule.length > 0;
  // Without a namespace nothing is asked of the server, and nothing is permitted.
  const can = usePermissionCheck(hasSchedule ? dag.namespace : "");
  if (!can("UPDATE_DAGS")) return null;
  const verb = dag.suspended ? "Resume" : "Suspend";
  const Icon = dag.suspended ? CalendarCheck : CalendarOff;
  const label = (
    <>
      {!small && <Icon />}
      {verb}
    </>
  );
  if (dag.managedBy && dag.managedBy !== "kubectl") {
    return (
      <ConfirmButton
        label={label}
        title={`${verb} ${dag.fileName}?`}
        mutation={mutation}
        action={verb}
      >
        {dag.managedBy} manages this DAG, and may undo it.
      </ConfirmButton>
    );
  }
  return (
    <>
      <button
        type="button"
        aria-label={`${verb} ${dag.fileName}`}
        aria-busy={mutation.isPending}
        onClick={() => mutation.mutate()}
      >
        {label}
      </button>
      <ErrorNotice error={mutation.error} />
    </>
  );
}
