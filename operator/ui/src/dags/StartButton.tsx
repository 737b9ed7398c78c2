import { Play } from "lucide-react";
import { useState } from "react";
import { useLocation } from "wouter";
import { type Api, namespacePath, send } from "../api/client";
import { useApiMutation } from "../api/queries";
import { Dialog } from "../components/Dialog";
import { Field, Form, TextField } from "../components/Form";
import { runPageUrl } from "../shell/routes";

/** Opens a form with the DAG's parameters, starts a run and goes to its page. */
export function StartButton({ dag }: { dag: Api["DAGDetails"] }) {
  const [isOpen, setOpen] = useState(false);
  // Only what was changed is sent, because a default may be worked out when the run starts.
  const [params, setParams] = useState(new Map<string, string>());
  const [, navigate] = useLocation();
  const start = useApiMutation(async () => {
    const { dagRunId } = await send<Api["RunReference"]>(
      "POST",
      `${namespacePath(dag.namespace)}/dags/${dag.fileName}/runs`,
      { params: Object.fromEntries(params) },
    );
    navigate(runPageUrl({ namespace: dag.namespace, name: dag.fileName, dagRunId }));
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
          <Form mutation={start} action="Start the run">
            {dag.params.map((param) => (
              <ParameterInput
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

/** The input that suits a parameter's type and limits. */
function ParameterInput({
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
