import { useState } from "react";
import { type Api, get, namespacePath, send } from "../api/client";
import { queryClient, useApiMutation } from "../api/queries";
import { Field, Form, SaveState, TextField, Toggle } from "../components/Form";
import { QueueFields } from "./QueueFields";

type View = Api["NamespaceView"];

/** Flattens a namespace's settings into the fields of the form. */
function toFormFields({ description, defaults, queues, gitSync: sync }: View) {
  return {
    description,
    queue: defaults.queue,
    workingDir: defaults.workingDir,
    workingDirClaim: defaults.workingDirClaim,
    queues: queues.map(({ name, maxConcurrency }, id) => ({
      id,
      name,
      limit: String(maxConcurrency),
    })),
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

type Fields = ReturnType<typeof toFormFields>;
type TextKey = { [Key in keyof Fields]: Fields[Key] extends string ? Key : never }[keyof Fields];

/** Returns a namespace's settings with the form's fields in place of its own. */
function withFormFields(view: View, fields: Fields) {
  const { description, queue, workingDir, workingDirClaim, queues, ...gitFields } = fields;
  const { type, secretName, key, interval, ...sync } = gitFields;
  const keyField = type === "ssh" ? "sshKey" : "tokenEnv";
  const auth = type ? { type, secretName, [keyField]: key } : null;
  const autoSync = interval
    ? { enabled: true, interval: Number(interval) }
    : { ...view.gitSync?.autoSync, enabled: false };
  return {
    ...view,
    description,
    defaults: { queue, workingDir, workingDirClaim },
    queues: queues.map(({ name, limit }) => ({ name, maxConcurrency: Number(limit) })),
    gitSync: sync.repository ? { ...view.gitSync, ...sync, auth, autoSync } : null,
  };
}

/** Edits a namespace's description, defaults, queues and git sync. */
export function GeneralSettings({ view, canEdit }: { view: View; canEdit: boolean }) {
  // Only what was typed is laid over the newest settings, so nobody's change is undone.
  const [edits, setEdits] = useState<Partial<Fields>>({});
  const fields = { ...toFormFields(view), ...edits };
  const saving = useApiMutation(async () => {
    const newest = await get<View>(namespacePath(view.name));
    await send(
      "PUT",
      namespacePath(view.name),
      withFormFields(newest, { ...toFormFields(newest), ...edits }),
    );
    await queryClient.invalidateQueries();
    // What was typed during the save stays.
    setEdits((latest) => (latest === edits ? {} : latest));
  });
  const edit = (changes: Partial<Fields>) => setEdits({ ...edits, ...changes });
  const inputProps = (key: TextKey) => ({
    value: fields[key],
    onChange: (value: string) => edit({ [key]: value }),
  });
  return (
    <Form
      mutation={saving}
      action={canEdit ? "Save" : undefined}
      footer={<SaveState hasEdits={Object.keys(edits).length > 0} wasSaved={saving.isSuccess} />}
    >
      <div className="card padded columns">
        <TextField label="Description" {...inputProps("description")} />
        <TextField
          label="Default queue"
          hint="For a DAG that names none."
          {...inputProps("queue")}
        />
        <TextField
          label="Default working directory"
          hint="For a DAG that sets none."
          {...inputProps("workingDir")}
        />
        <TextField
          label="Volume claim"
          hint="Mounted at that directory. Without one, each run finds it empty."
          {...inputProps("workingDirClaim")}
        />
      </div>
      <QueueFields
        rows={fields.queues}
        defaultQueue={fields.queue}
        onChange={(queues) => edit({ queues })}
      />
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
              {...inputProps("repository")}
            />
            <TextField label="Branch" required {...inputProps("branch")} />
            <TextField label="Path" hint="This namespace's folder in it." {...inputProps("path")} />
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
                {...inputProps("secretName")}
              />
            )}
            {fields.type && (
              <TextField
                label="Its key"
                placeholder={fields.type === "ssh" ? "ssh-privatekey" : "token"}
                {...inputProps("key")}
              />
            )}
            <TextField
              label="Seconds between pulls"
              hint="Leave it empty to pull by hand."
              type="number"
              min={5}
              {...inputProps("interval")}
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
