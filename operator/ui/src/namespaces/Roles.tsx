import { Check } from "lucide-react";
import { useState } from "react";
import { type Api, get, namespacePath, send } from "../api/client";
import { useApiMutation, usePermissions } from "../api/queries";
import { EmptyState, QueryResult } from "../components/Feedback";
import { ConfirmButton, Field, Form, TextField } from "../components/Form";
import { Table } from "../components/Table";

type Binding = Api["RoleBinding"];
const SUBJECT_FIELDS = {
  User: "users",
  Group: "groups",
  ServiceAccount: "serviceAccounts",
} as const;
const subjectField = (kind: string) => SUBJECT_FIELDS[kind as keyof typeof SUBJECT_FIELDS];

/** Gives a subject a role in place of any that it had. Without a role, it takes that away. */
async function assignRole(namespace: string, kind: string, name: string, role?: string) {
  const path = `${namespacePath(namespace)}/role-bindings`;
  const field = subjectField(kind);
  const { roleBindings, version } = await get<Api["RoleBindings"]>(path);
  const withoutSubject = (binding: Binding): Binding => ({
    ...binding,
    [field]: binding[field].filter((subject) => subject !== name),
  });
  const bindings = roleBindings.map(withoutSubject).filter(hasSubjects);
  const bindingOfRole = bindings.find((binding) => binding.role === role);
  bindingOfRole?.[field].push(name);
  const newBindings = role && !bindingOfRole ? [{ role, [field]: [name] }] : [];
  await send("PUT", path, { roleBindings: [...bindings, ...newBindings], version });
}

function hasSubjects(binding: Binding): boolean {
  return Object.values(SUBJECT_FIELDS).some((field) => binding[field].length > 0);
}

/** Returns a column heading for each holder. A name that comes again is told apart by its role. */
function columnLabels(holders: Api["RoleHolder"][]): string[] {
  return holders.map((holder, index) => {
    const isFirstOfName = holders.findIndex(({ name }) => name === holder.name) === index;
    return isFirstOfName ? holder.name : `${holder.name} (${holder.role})`;
  });
}

/** Shows who has which role in a namespace and what that allows, and changes it. */
export function Roles({ namespace, canEdit }: { namespace: string; canEdit: boolean }) {
  return (
    <QueryResult query={usePermissions(namespace)}>
      {({ holders, actions }) => {
        const labels = columnLabels(holders);
        return (
          <>
            {canEdit && <GrantForm namespace={namespace} />}
            <div className="card">
              {holders.length ? (
                <Table label="Roles" columns={["Name", "Kind", "Role", canEdit && "Actions"]}>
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
                      {canEdit && (
                        <td className="end">
                          {!holder.isGlobal && (
                            <RevokeButton namespace={namespace} holder={holder} />
                          )}
                        </td>
                      )}
                    </tr>
                  ))}
                </Table>
              ) : (
                <EmptyState title="Nobody has a role here yet">
                  Until then, only the cluster's admins can use this namespace.
                </EmptyState>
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
                              <Check
                                className="status-icon Succeeded"
                                role="img"
                                aria-label="Yes"
                              />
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
    </QueryResult>
  );
}

function GrantForm({ namespace }: { namespace: string }) {
  const [{ kind, name, role }, setForm] = useState({ kind: "User", name: "", role: "viewer" });
  const edit = (changes: object) => setForm({ kind, name, role, ...changes });
  const grant = useApiMutation(() => assignRole(namespace, kind, name.trim(), role));
  return (
    <div className="card padded">
      <Form mutation={grant} action="Grant" onDone={() => edit({ name: "" })}>
        <div className="columns">
          <Field label="Kind">
            <select value={kind} onChange={(event) => edit({ kind: event.target.value })}>
              {Object.keys(SUBJECT_FIELDS).map((option) => (
                <option key={option}>{option}</option>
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
              {["viewer", "operator", "manager", "admin"].map((option) => (
                <option key={option}>{option}</option>
              ))}
            </select>
          </Field>
        </div>
      </Form>
    </div>
  );
}

function RevokeButton({ namespace, holder }: { namespace: string; holder: Api["RoleHolder"] }) {
  const revoke = useApiMutation(() => assignRole(namespace, holder.kind, holder.name));
  return (
    <ConfirmButton
      label="Revoke"
      title={`Revoke the role of ${holder.name}?`}
      mutation={revoke}
      action="Revoke the role"
      danger
    >
      It ends at once.
    </ConfirmButton>
  );
}
