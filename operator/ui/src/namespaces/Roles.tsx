import { Check } from "lucide-react";
import { useState } from "react";
import { type Api, get, send, within } from "../api/client";
import { useChange, usePermissions } from "../api/queries";
import { Ask, Field, Form, TextField } from "../parts/Form";
import { Empty, Loaded } from "../parts/States";
import { Table } from "../parts/Table";

type Binding = Api["RoleBinding"];
const LISTS = { User: "users", Group: "groups", ServiceAccount: "serviceAccounts" } as const;
const listOf = (kind: string) => LISTS[kind as keyof typeof LISTS];

/** Gives a role in place of any that they had, or with none takes it away. */
async function assign(namespace: string, kind: string, name: string, role?: string) {
  const [path, list] = [`${within(namespace)}/role-bindings`, listOf(kind)];
  const { roleBindings, version } = await get<Api["RoleBindings"]>(path);
  const others = roleBindings
    .map((each): Binding => ({ ...each, [list]: each[list].filter((holder) => holder !== name) }))
    .filter((each) => Object.values(LISTS).some((key) => each[key].length));
  const same = others.find((each) => each.role === role);
  same?.[list].push(name);
  await send("PUT", path, {
    roleBindings: role && !same ? [...others, { role, [list]: [name] }] : others,
    version,
  });
}

export function Roles({ namespace, mayEdit }: { namespace: string; mayEdit: boolean }) {
  return (
    <Loaded from={usePermissions(namespace)}>
      {({ holders, actions }) => {
        const labels = holders.map((each, index) =>
          holders.findIndex(({ name }) => name === each.name) === index
            ? each.name
            : `${each.name} (${each.role})`,
        );
        return (
          <>
            {mayEdit && <Grant namespace={namespace} />}
            <div className="card">
              {holders.length ? (
                <Table label="Roles" columns={["Name", "Kind", "Role", mayEdit && "Actions"]}>
                  {holders.map((holder) => (
                    <tr key={JSON.stringify(holder)}>
                      <td className="main name">{holder.name}</td>
                      <td className="muted">{holder.kind}</td>
                      <td>
                        <span className="badge">
                          {holder.isGlobal && "global "}
                          {holder.role}
                        </span>
                      </td>
                      {mayEdit && (
                        <td className="end">
                          {!holder.isGlobal && <Revoke namespace={namespace} holder={holder} />}
                        </td>
                      )}
                    </tr>
                  ))}
                </Table>
              ) : (
                <Empty title="Nobody has a role here yet">
                  Until then, only the cluster's admins can use this namespace.
                </Empty>
              )}
            </div>
            {holders.length > 0 && (
              <>
                <h2>Effective permissions</h2>
                <div className="card matrix">
                  <Table label="Effective permissions" columns={["May", ...labels]}>
                    {Object.entries(actions).map(([permission, action]) => (
                      <tr key={permission}>
                        <th scope="row">{action}</th>
                        {holders.map((holder) => (
                          <td key={JSON.stringify(holder)}>
                            {holder.permissions.includes(permission) ? (
                              <Check className="mark Succeeded" role="img" aria-label="Yes" />
                            ) : (
                              <span className="muted">–</span>
                            )}
                          </td>
                        ))}
                      </tr>
                    ))}
                  </Table>
                </div>
              </>
            )}
          </>
        );
      }}
    </Loaded>
  );
}

function Grant({ namespace }: { namespace: string }) {
  const [{ kind, name, role }, setForm] = useState({ kind: "User", name: "", role: "viewer" });
  const edit = (changes: object) => setForm({ kind, name, role, ...changes });
  const grant = useChange(() => assign(namespace, kind, name.trim(), role));
  return (
    <div className="card padded">
      <Form change={grant} action="Grant" onDone={() => edit({ name: "" })}>
        <div className="columns">
          <Field label="Kind">
            <select value={kind} onChange={(event) => edit({ kind: event.target.value })}>
              {Object.keys(LISTS).map((each) => (
                <option key={each}>{each}</option>
              ))}
            </select>
          </Field>
          <TextField
            label="Name"
            required
            placeholder={
              kind === "ServiceAccount" ? "name, or namespace/name" : "As Kubernetes knows it"
            }
            value={name}
            onChange={(value) => edit({ name: value })}
          />
          <Field label="Role">
            <select value={role} onChange={(event) => edit({ role: event.target.value })}>
              {["viewer", "operator", "manager", "admin"].map((each) => (
                <option key={each}>{each}</option>
              ))}
            </select>
          </Field>
        </div>
      </Form>
    </div>
  );
}

function Revoke({ namespace, holder }: { namespace: string; holder: Api["Holder"] }) {
  const revoke = useChange(() => assign(namespace, holder.kind, holder.name));
  return (
    <Ask
      label="Revoke"
      title={`Revoke the role of ${holder.name}?`}
      change={revoke}
      action="Revoke the role"
      danger
    >
      It ends at once.
    </Ask>
  );
}
