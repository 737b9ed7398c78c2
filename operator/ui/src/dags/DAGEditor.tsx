import { useState } from "react";
import { Link, useLocation } from "wouter";
import { type Api, send, within } from "../api/client";
import { useMay, usePermissions } from "../api/queries";
import { TextField } from "../parts/Form";
import { Empty, Loaded, Notice } from "../parts/States";
import { YamlForm } from "../parts/YamlForm";
import { Page } from "../shell/Page";
import { placeOf } from "../shell/places";

const EXAMPLE = `description: Says hello
params:
  - WHO: world
steps:
  - id: greet
    run: echo "hello $WHO"
`;

const checkIn = (namespace: string) => (spec: string) =>
  send<Api["Verdict"]>("POST", `${within(namespace)}/dags/validate`, { spec });

export function DAGEditor({ dag }: { dag: Api["DAGDetails"] }) {
  const mayEdit = useMay(dag.namespace)("UPDATE_DAGS");
  return (
    <YamlForm
      name={`${dag.namespace}/${dag.fileName}`}
      label="The DAG's YAML"
      saved={{ text: dag.spec, version: dag.version }}
      action={mayEdit ? "Save" : undefined}
      check={checkIn(dag.namespace)}
      save={({ text, version }) =>
        send("PUT", `${within(dag.namespace)}/dags/${dag.fileName}`, { spec: text, version })
      }
    >
      {mayEdit && dag.managedBy && (
        <Notice kind="warning">
          {dag.managedBy} manages this DAG, and will undo an edit when it next applies it. Change it
          at its source instead.
        </Notice>
      )}
      {mayEdit && dag.syncedFile && (
        <Notice>
          This is {dag.syncedFile} of the namespace's repository. Publish an edit under{" "}
          <Link href={placeOf(dag.namespace, "sync")}>Git sync</Link>.
        </Notice>
      )}
    </YamlForm>
  );
}

export function NewDAG({ namespace }: { namespace: string }) {
  const [name, setName] = useState("");
  const navigate = useLocation()[1];
  return (
    <Page namespace={namespace} title="New DAG">
      <Loaded from={usePermissions(namespace)}>
        {({ allowed }) =>
          allowed.includes("CREATE_DAGS") ? (
            <YamlForm
              name={namespace}
              label="The DAG's YAML"
              saved={{ text: EXAMPLE, version: "" }}
              action="Create"
              check={checkIn(namespace)}
              save={({ text }) => send("POST", `${within(namespace)}/dags`, { name, spec: text })}
              onSaved={() => navigate(placeOf(namespace, `dags/${name}`))}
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
            <Empty title="Writing a DAG takes the role manager" />
          )
        }
      </Loaded>
    </Page>
  );
}
