import { Play } from "lucide-react";
import { useState } from "react";
import { useLocation } from "wouter";
import { type Api, send, within } from "../api/client";
import { useChange } from "../api/queries";
import { Dialog } from "../parts/Dialog";
import { Field, Form, TextField } from "../parts/Form";
import { placeOfRun } from "../shell/places";

export function Start({ dag }: { dag: Api["DAGDetails"] }) {
  const [isOpen, setOpen] = useState(false);
  // Only what was changed is sent, because a default may be worked out when the run starts.
  const [params, setParams] = useState(new Map<string, string>());
  const navigate = useLocation()[1];
  const start = useChange(async () => {
    const { dagRunId } = await send<Api["Started"]>(
      "POST",
      `${within(dag.namespace)}/dags/${dag.fileName}/runs`,
      { params: Object.fromEntries(params) },
    );
    navigate(placeOfRun({ namespace: dag.namespace, name: dag.fileName, dagRunId }));
  });
  const set = (param: Api["Parameter"], value: string) => {
    const next = new Map(params).set(param.name, value);
    if (value === (param.default ?? "")) next.delete(param.name);
    setParams(next);
  };
  return (
    <>
      <button type="button" className="primary" onClick={() => setOpen(true)}>
        <Play /> Start
      </button>
      {isOpen && (
        <Dialog title={`Start ${dag.fileName}`} onClose={() => setOpen(false)}>
          <Form change={start} action="Start the run">
            {dag.params.map((param) => (
              <Input
                key={param.name}
                param={param}
                value={params.get(param.name) ?? param.default ?? ""}
                onChange={(value) => set(param, value)}
              />
            ))}
            {dag.params.length === 0 && <p className="muted">It has no parameters.</p>}
          </Form>
        </Dialog>
      )}
    </>
  );
}

function Input({
  param,
  value,
  onChange,
}: {
  param: Api["Parameter"];
  value: string;
  onChange: (value: string) => void;
}) {
  const { name, type, description, required } = param;
  const options = type === "boolean" ? ["true", "false"] : param.enum;
  if (options.length) {
    return (
      <Field label={name} hint={description}>
        <select
          required={required}
          value={value}
          onChange={(event) => onChange(event.target.value)}
        >
          {[...new Set([param.default ?? "", ...options])].map((option) => (
            <option key={option}>{option}</option>
          ))}
        </select>
      </Field>
    );
  }
  const isNumber = type === "integer" || type === "number";
  const limits = isNumber
    ? {
        type: "number",
        step: type === "integer" ? 1 : "any",
        min: param.minimum ?? undefined,
        max: param.maximum ?? undefined,
      }
    : { minLength: param.minLength ?? undefined, maxLength: param.maxLength ?? undefined };
  return (
    <TextField
      label={name}
      hint={description}
      required={required}
      value={value}
      onChange={onChange}
      {...limits}
    />
  );
}
