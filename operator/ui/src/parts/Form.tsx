import { type ComponentProps, type ReactNode, useState } from "react";
import { Dialog } from "./Dialog";
import { Fault } from "./States";

export interface Change {
  mutate: (input: undefined, options?: { onSuccess: () => void }) => void;
  isPending: boolean;
  error: Error | null;
}

interface Props {
  change: Change;
  /** The button's label. Without one, the form can only be read. */
  action?: string;
  danger?: boolean;
  beside?: ReactNode;
  onDone?: () => void;
  children?: ReactNode;
}

export function Form({ change, action, danger, beside, onDone, children }: Props) {
  return (
    <form
      className="stack"
      onSubmit={(event) => {
        event.preventDefault();
        if (!change.isPending) change.mutate(undefined, { onSuccess: () => onDone?.() });
      }}
    >
      <fieldset className="stack" disabled={!action}>
        {children}
      </fieldset>
      <Fault error={change.error} />
      {action && (
        <div className="row">
          <button
            type="submit"
            className={danger ? "danger" : "primary"}
            aria-busy={change.isPending}
          >
            {action}
          </button>
          {beside}
        </div>
      )}
    </form>
  );
}

export function Field({
  label,
  hint,
  children,
}: {
  label: string;
  hint?: ReactNode;
  children: ReactNode;
}) {
  return (
    <div className="field">
      {/* biome-ignore lint/a11y/noLabelWithoutControl: the control is the child */}
      <label>
        <span>{label}</span>
        {children}
      </label>
      {hint && <small className="muted">{hint}</small>}
    </div>
  );
}

type TextProps = { label: string; hint?: ReactNode; onChange: (value: string) => void };

export function TextField({
  label,
  hint,
  onChange,
  ...input
}: TextProps & Omit<ComponentProps<"input">, "onChange">) {
  return (
    <Field label={label} hint={hint}>
      <input
        autoComplete="off"
        spellCheck={false}
        {...input}
        onChange={(event) => onChange(event.target.value)}
      />
    </Field>
  );
}

export function Toggle({
  label,
  checked,
  onChange,
}: {
  label: string;
  checked: boolean;
  onChange: (value: boolean) => void;
}) {
  return (
    <label className="row">
      <input
        type="checkbox"
        checked={checked}
        onChange={(event) => onChange(event.target.checked)}
      />
      {label}
    </label>
  );
}

/** A button whose change is made only after a question. */
export function Ask({
  label,
  title,
  ...form
}: Omit<Props, "onDone"> & { label: ReactNode; title: string }) {
  const [isOpen, setOpen] = useState(false);
  const close = () => setOpen(false);
  return (
    <>
      <button type="button" onClick={() => setOpen(true)}>
        {label}
      </button>
      {isOpen && (
        <Dialog title={title} onClose={close}>
          <Form
            {...form}
            onDone={close}
            beside={
              <button type="button" onClick={close}>
                Cancel
              </button>
            }
          />
        </Dialog>
      )}
    </>
  );
}
