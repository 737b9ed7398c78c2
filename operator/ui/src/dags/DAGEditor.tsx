import { useState } from "react";
import { Link, useLocation } from "wouter";
import { type Api, namespacePath, send } from "../api/client";
import { usePermissionCheck, usePermissions } from "../api/queries";
import { EmptyState, Notice, QueryResult } from "../components/Feedback";
import { TextField } from "../components/Form";
import { YamlForm } from "../components/YamlForm";
import { Page } from "../shell/Page";
import { pageUrl } from "../shell/routes";

const EXAMPLE = `description: Says hello
params:
  - WHO: world
steps:
  - id: greet
    run: echo "hello $WHO"
`;

const validatorFor = (namespace: string) => (spec: string) =>
  send<Api["ValidationResult"]>("POST", `${namespacePath(namespace)}/dags/validate`, { spec });

/** Edits a DAG's YAML, and warns where another tool manages the DAG. */
export function DAGEditor({ dag }: { dag: Api["DAGDetails"] }) {
  const can = usePermissionCheck(dag.namespace);
  const canEdit = can("UPDATE_DAGS");
  return (
    <YamlForm
      name={`${dag.namespace}/${dag.fileName}`}
      label="The DAG's YAML"
      saved={{ text: dag.spec, version: dag.version }}
      action={canEdit ? "Save" : undefined}
      check={validatorFor(dag.namespace)}
      save={({ text, version }) =>
        send("PUT", `${namespacePath(dag.namespace)}/dags/${dag.fileName}`, { spec: text, version })
      }
    >
      {canEdit && dag.managedBy && (
        <Notice kind="warning">
          {dag.managedBy} manages this DAG, and will undo an edit when it next applies it. Change it
          at its source instead.
        </Notice>
      )}
      {canEdit && dag.syncedFile && (
        <Notice>
          This is {dag.syncedFile} of the namespace's repository. Publish an edit under{" "}
          <Link href={pageUrl(dag.namespace, "sync")}>Git sync</Link>.
        </Notice>
      )}
    </YamlForm>
  );
}

/** The page on which a DAG is written and created. */
export function NewDAG({ namespace }: { namespace: string }) {
  const [name, setName] = useState("");
  const [, navigate] = useLocation();
  return (
    <Page namespace={namespace} title="New DAG">
      <QueryResult query={usePermissions(namespace)}>
        {({ allowed }) =>
          allowed.includes("CREATE_DAGS") ? (
            <YamlForm
              name={namespace}
              label="The DAG's YAML"
              saved={{ text: EXAMPLE, version: "" }}
              action="Create"
              check={validatorFor(namespace)}
              save={({ text }) =>
                send("POST", `${namespacePath(namespace)}/dags`, { name, spec: text })
              }
              onSaved={() => navigate(pageUrl(namespace, `dags/${name}`))}
            >
              <TextField
                label="Name"
                hint="Lower-case letters, digits and hyphens."
                required
                maxLength={63}
                pattern="[a-z0-9]([\-a-z0-9.]*[a-z0-9])?"
                value={name}
                onChange={setName}
              />
            </YamlForm>
          ) : (
            <EmptyState title="Writing a DAG takes the role manager" />
          )
        }
      </QueryResult>
    </Page>
  );
}
