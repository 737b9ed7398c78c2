import { Plus } from "lucide-react";
import { useState } from "react";
import { Link, useLocation } from "wouter";
import { send } from "../api/client";
import { useApiMutation, useCaller, useNamespaces } from "../api/queries";
import { EmptyState, QueryResult } from "../components/Feedback";
import { ConfirmButton, TextField } from "../components/Form";
import { Table } from "../components/Table";
import { Time } from "../components/Time";
import { Page } from "../shell/Page";
import { pageUrl } from "../shell/routes";

/** Lists the namespaces in which the user has a role. */
export function NamespaceList() {
  const caller = useCaller().data;
  return (
    <Page
      namespace=""
      title="Namespaces"
      actions={caller?.mayCreateNamespaces && <CreateNamespaceButton />}
    >
      <QueryResult query={useNamespaces()}>
        {({ namespaces }) => (
          <div className="card">
            {namespaces.length ? (
              <Table
                label="Namespaces"
                columns={["Name", "Status", "Created", "Git sync", "Actions"]}
              >
                {namespaces.map(({ name, description, isReady, message, createdAt, gitSync }) => (
                  <tr key={name}>
                    <td className="main">
                      <Link href={pageUrl(name, "dags")} className="name">
                        {name}
                      </Link>
                      <div className="muted truncated">{isReady ? description : message}</div>
                    </td>
                    <td>
                      <span className={`badge ${isReady ? "Succeeded" : "Queued"}`}>
                        {isReady ? "Ready" : "Not ready"}
                      </span>
                    </td>
                    <td className="muted">
                      <Time at={createdAt} />
                    </td>
                    <td className="muted">{gitSync?.enabled ? gitSync.repository : "Off"}</td>
                    <td className="end">
                      <Link
                        href={`/namespaces/${name}`}
                        className="button"
                        aria-label={`Settings of ${name}`}
                      >
                        Settings
                      </Link>
                    </td>
                  </tr>
                ))}
              </Table>
            ) : (
              <EmptyState title="You have no role in any namespace">
                Ask a namespace's admin to give one to <code>{caller?.user}</code>.
              </EmptyState>
            )}
          </div>
        )}
      </QueryResult>
    </Page>
  );
}

function CreateNamespaceButton() {
  const [form, setForm] = useState({ name: "", description: "", queue: "", workingDir: "" });
  const { name, description, ...defaults } = form;
  const [, navigate] = useLocation();
  const create = useApiMutation(() =>
    send("POST", "/namespaces", { name, description, defaults }).then(() =>
      navigate(`/namespaces/${name}?tab=roles`),
    ),
  );
  const inputProps = (key: keyof typeof form) => ({
    value: form[key],
    onChange: (value: string) => setForm({ ...form, [key]: value }),
  });
  return (
    <ConfirmButton
      label={
        <>
          <Plus /> New namespace
        </>
      }
      title="New namespace"
      mutation={create}
      action="Create"
    >
      <TextField
        label="Name"
        hint="2 to 63 lower-case letters, digits and hyphens."
        required
        maxLength={63}
        pattern="[a-z0-9][\-a-z0-9]*[a-z0-9]"
        {...inputProps("name")}
      />
      <TextField label="Description" {...inputProps("description")} />
      <TextField
        label="Default queue"
        hint="It runs one DAG at a time, until the settings raise its limit."
        {...inputProps("queue")}
      />
      <TextField
        label="Default working directory"
        hint="Each run finds it empty, until the settings give it a volume claim."
        {...inputProps("workingDir")}
      />
    </ConfirmButton>
  );
}
