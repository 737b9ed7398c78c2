import { CircleAlert, Inbox, Info, TriangleAlert } from "lucide-react";
import type { ReactNode } from "react";

const ICONS = { error: CircleAlert, warning: TriangleAlert, info: Info };

export function Notice({
  kind = "info",
  children,
}: {
  kind?: keyof typeof ICONS;
  children: ReactNode;
}) {
  const Icon = ICONS[kind];
  return (
    <div className={`notice ${kind}`} role={kind === "error" ? "alert" : "status"}>
      <Icon />
      <div>{children}</div>
    </div>
  );
}

export function Fault({ error }: { error: Error | null | undefined }) {
  return error ? <Notice kind="error">{error.message}</Notice> : null;
}

export function Empty({ title, children }: { title: string; children?: ReactNode }) {
  return (
    <div className="empty">
      <Inbox />
      <strong>{title}</strong>
      {children && <div className="muted">{children}</div>}
    </div>
  );
}

export function Loading() {
  return (
    <div className="loading" role="status" aria-label="Loading">
      <i />
      <i />
      <i />
    </div>
  );
}

interface Reading<T> {
  data: T | undefined;
  error: Error | null;
  refetch: () => unknown;
}

/** What was read stays in view while a later reading fails. */
export function Loaded<T>({
  from,
  children,
}: {
  from: Reading<T>;
  children: (data: T) => ReactNode;
}) {
  return (
    <>
      {from.error && (
        <Notice kind="error">
          {from.error.message}{" "}
          <button type="button" className="link" onClick={() => from.refetch()}>
            Try again
          </button>
        </Notice>
      )}
      {from.data === undefined ? !from.error && <Loading /> : children(from.data)}
    </>
  );
}
