import { useState } from "react";
import { type Api, send } from "../api/client";
import { useApi, useApiMutation } from "../api/queries";
import { Dialog } from "../components/Dialog";
import { Diff } from "../components/Diff";
import { ErrorNotice, Notice, QueryResult } from "../components/Feedback";
import { Form, TextField } from "../components/Form";

interface Props {
  path: string;
  item: Api["SyncItem"];
  canSync: boolean;
  canPush: boolean;
  onClose: () => void;
}

/** Shows how one DAG differs from its file, and publishes or discards the difference. */
export function ReviewDialog({ path, item, canSync, canPush, onClose }: Props) {
  const [message, setMessage] = useState("");
  const apiQuery = useApi<Api["Diff"]>(`${path}/diff`);
  // It replaces exactly what the diff shows, or nothing.
  const publish = useApiMutation(() =>
    send("POST", `${path}/publish`, { message, force: true, version: apiQuery.data?.version }),
  );
  const discard = useApiMutation(() => send("POST", `${path}/discard`).then(onClose));
  return (
    <Dialog title={`What publishing ${item.itemId} would change`} onClose={onClose} wide>
      <div className="stack">
        {item.status === "conflict" && (
          <Notice kind="warning">
            Both sides have changed. Publishing puts this DAG in place of the repository's version,
            which stays in its history.
          </Notice>
        )}
        <QueryResult query={apiQuery}>
          {({ diff }) =>
            diff ? <Diff text={diff} /> : <p className="muted">The file would stay as it is.</p>
          }
        </QueryResult>
        {canSync && canPush && apiQuery.data && (
          <Form mutation={publish} action="Commit and push" onDone={onClose}>
            <TextField
              label="Commit message"
              placeholder={`Update ${item.itemId}`}
              value={message}
              onChange={setMessage}
            />
          </Form>
        )}
        {canSync && item.status !== "untracked" && (
          <div className="row">
            <button type="button" aria-busy={discard.isPending} onClick={() => discard.mutate()}>
              Discard
            </button>
            <span className="muted">
              Makes the DAG what the repository has. This cannot be undone.
            </span>
          </div>
        )}
        <ErrorNotice error={discard.error} />
      </div>
    </Dialog>
  );
}
