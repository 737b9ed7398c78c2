import { type ComponentProps, type ReactNode, useState } from "react";
import { Dialog } from "./Dialog";
import { ErrorNotice } from "./Feedback";

export interface Mutation {
  mutate: (input: undefined, options?: { onSuccess: () => void }) => void;
  isPending: boolean;
  error: Error | null;
}

interface Props {
  mutation: Mutation;
  /** The button's label. Without one, the form can only be read. */
  action?: string;
  danger?: boolean;
  footer?: ReactNode;
  onDone?: () => void;
  children?: ReactNode;
}

/** A form that submits one mutation, and shows its error. */
export function Form({ mutation, action, danger, footer, onDone, children }: Props) {
  return (
    <form
      className="stack"
      onSubmit={(event) => {
        event.preventDefault();
        if (!mutation.isPending) mutation.mutate(undefined, { onSuccess: () => onDone?.() });
      }}
    >
      <fieldset className="stack" disabled={!action}>
        {children}
      </fieldset>
      <ErrorNotice error={mutation.error} />
      {action && (
        <div className="row">
          <button
            type="submit"
            className={danger ? "danger" : "primary"}
            aria-busy={mutation.isPending}
          >
            {action}
          </button>
          {footer}
        </div>
      )}
    </form>
  );
}

/** Says beside a form's button whether its edits are saved. */
export function SaveState({ hasEdits, wasSaved }: { hasEdits: boolean; wasSaved: boolean }) {
  return (
    <span className="muted" role="status">
      {hasEdits && "Not saved yet"}
      {!hasEdits && wasSaved && "Saved"}
    </span>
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

/** A button that opens a dialog, and makes its change only when that is confirmed. */
export function ConfirmButton({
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
            footer={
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
