import { Plus } from "lucide-react";
import { useState } from "react";
import { Link, useLocation } from "wouter";
import { send } from "../api/client";
import { useCaller, useChange, useNamespaces } from "../api/queries";
import { Ask, TextField } from "../parts/Form";
import { Empty, Loaded } from "../parts/States";
import { Table } from "../parts/Table";
import { Page } from "../shell/Page";
import { placeOf } from "../shell/places";

export function NamespaceList() {
  const caller = useCaller().data;
  return (
    <Page namespace="" title="Namespaces" actions={caller?.mayCreateNamespaces && <Create />}>
      <Loaded from={useNamespaces()}>
        {({ namespaces }) => (
          <div className="card">
            {namespaces.length ? (
              <Table label="Namespaces" columns={["Name", "Status", "Git sync", "Actions"]}>
                {namespaces.map(({ name, description, isReady, message, gitSync }) => (
                  <tr key={name}>
                    <td className="main">
                      <Link href={placeOf(name, "dags")} className="name">
                        {name}
                      </Link>
                      <div className="muted clipped">{isReady ? description : message}</div>
                    </td>
                    <td>
                      <span className={`badge ${isReady ? "Succeeded" : "Queued"}`}>
                        {isReady ? "Ready" : "Not ready"}
                      </span>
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
              <Empty title="You have no role in any namespace">
                Ask a namespace's admin to give one to <code>{caller?.user}</code>.
              </Empty>
            )}
          </div>
        )}
      </Loaded>
    </Page>
  );
}

function Create() {
  const [form, setForm] = useState({ name: "", description: "", queue: "", workingDir: "" });
  const { name, description, ...defaults } = form;
  const navigate = useLocation()[1];
  const create = useChange(() =>
    send("POST", "/namespaces", { name, description, defaults }).then(() =>
      navigate(`/namespaces/${name}?tab=roles`),
    ),
  );
  const bound = (key: keyof typeof form) => ({
    value: form[key],
    onChange: (value: string) => setForm({ ...form, [key]: value }),
  });
  return (
    <Ask
      label={
        <>
          <Plus /> New namespace
        </>
      }
      title="New namespace"
      change={create}
      action="Create"
    >
      <TextField
        label="Name"
        hint="2 to 63 lower-case letters, digits and hyphens."
        required
        maxLength={63}
        pattern="[a-z0-9][\-a-z0-9]*[a-z0-9]"
        {...bound("name")}
      />
      <TextField label="Description" {...bound("description")} />
      <TextField label="Default queue" {...bound("queue")} />
      <TextField label="Default working directory" {...bound("workingDir")} />
    </Ask>
  );
}
