import { useState } from "react";
import { type Api, get, send, within } from "../api/client";
import { queries, useChange } from "../api/queries";
import { Field, Form, TextField, Toggle } from "../parts/Form";

type View = Api["NamespaceView"];

function fieldsOf({ description, defaults, gitSync: sync }: View) {
  return {
    description,
    queue: defaults.queue,
    workingDir: defaults.workingDir,
    enabled: sync?.enabled ?? false,
    repository: sync?.repository ?? "",
    branch: sync?.branch ?? "main",
    path: sync?.path ?? "",
    type: sync?.auth?.type ?? "",
    secretName: sync?.auth?.secretName ?? "git-sync",
    key: (sync?.auth?.type === "ssh" ? sync.auth.sshKey : sync?.auth?.tokenEnv) ?? "",
    interval: sync?.autoSync.enabled ? String(sync.autoSync.interval) : "",
    prune: sync?.prune ?? false,
  };
}

type Fields = ReturnType<typeof fieldsOf>;
type TextKey = { [Key in keyof Fields]: Fields[Key] extends string ? Key : never }[keyof Fields];

function having(view: View, fields: Fields) {
  const { description, queue, workingDir, type, secretName, key, interval, ...sync } = fields;
  const auth = type ? { type, secretName, [type === "ssh" ? "sshKey" : "tokenEnv"]: key } : null;
  const autoSync = {
    ...view.gitSync?.autoSync,
    enabled: !!interval,
    ...(interval && { interval: Number(interval) }),
  };
  return {
    ...view,
    description,
    defaults: { queue, workingDir },
    gitSync: sync.repository ? { ...view.gitSync, ...sync, auth, autoSync } : null,
  };
}

export function General({ view, mayEdit }: { view: View; mayEdit: boolean }) {
  // Only what was typed is laid over the newest settings, so nobody's change is undone.
  const [edits, setEdits] = useState<Partial<Fields>>({});
  const fields = { ...fieldsOf(view), ...edits };
  const saving = useChange(async () => {
    const newest = await get<View>(within(view.name));
    await send("PUT", within(view.name), having(newest, { ...fieldsOf(newest), ...edits }));
    await queries.invalidateQueries();
    setEdits((now) => (now === edits ? {} : now));
  });
  const edit = (changes: Partial<Fields>) => setEdits({ ...edits, ...changes });
  const bound = (key: TextKey) => ({
    value: fields[key],
    onChange: (value: string) => edit({ [key]: value }),
  });
  const state = Object.keys(edits).length ? "Not saved yet" : saving.isSuccess && "Saved";
  return (
    <Form
      change={saving}
      action={mayEdit ? "Save" : undefined}
      beside={
        <span className="muted" role="status">
          {state}
        </span>
      }
    >
      <div className="card padded columns">
        <TextField label="Description" {...bound("description")} />
        <TextField label="Default queue" hint="For a DAG that names none." {...bound("queue")} />
        <TextField
          label="Default working directory"
          hint="For a DAG that sets none."
          {...bound("workingDir")}
        />
      </div>
      <div className="card padded stack">
        <Toggle
          label="Keep the DAGs in step with a Git repository"
          checked={fields.enabled}
          onChange={(enabled) => edit({ enabled })}
        />
        {fields.enabled && (
          <div className="columns">
            <TextField
              label="Repository"
              hint="host/org/repo, or a URL over HTTPS or SSH."
              required
              {...bound("repository")}
            />
            <TextField label="Branch" required {...bound("branch")} />
            <TextField label="Path" hint="This namespace's folder in it." {...bound("path")} />
            <Field label="Credentials">
              <select value={fields.type} onChange={(event) => edit({ type: event.target.value })}>
                <option value="">None</option>
                <option value="token">A token</option>
                <option value="ssh">An SSH key</option>
              </select>
            </Field>
            {fields.type && (
              <TextField
                label="Secret"
                hint={
                  fields.type === "ssh"
                    ? "In this namespace, with known_hosts."
                    : "In this namespace."
                }
                required
                {...bound("secretName")}
              />
            )}
            {fields.type && (
              <TextField
                label="Its key"
                placeholder={fields.type === "ssh" ? "ssh-privatekey" : "token"}
                {...bound("key")}
              />
            )}
            <TextField
              label="Seconds between pulls"
              hint="Leave it empty to pull by hand."
              type="number"
              min={5}
              {...bound("interval")}
            />
            <Toggle
              label="Delete a DAG whose file is deleted"
              checked={fields.prune}
              onChange={(prune) => edit({ prune })}
            />
          </div>
        )}
      </div>
    </Form>
  );
}
