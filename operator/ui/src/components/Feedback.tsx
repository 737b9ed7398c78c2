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

export function ErrorNotice({ error }: { error: Error | null | undefined }) {
  return error ? <Notice kind="error">{error.message}</Notice> : null;
}

export function EmptyState({ title, children }: { title: string; children?: ReactNode }) {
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

interface QueryState<T> {
  data: T | undefined;
  error: Error | null;
  refetch: () => unknown;
}

/** Shows a query's data, its error or a placeholder. The data stays while a later read fails. */
export function QueryResult<T>({
  query,
  children,
}: {
  query: QueryState<T>;
  children: (data: T) => ReactNode;
}) {
  return (
    <>
      {query.error && (
        <Notice kind="error">
          {query.error.message}{" "}
          <button type="button" className="link" onClick={() => query.refetch()}>
            Try again
          </button>
        </Notice>
      )}
      {query.data === undefined && !query.error && <Loading />}
      {query.data !== undefined && children(query.data)}
    </>
  );
}
