import type { ReactNode } from "react";
import type { Api } from "../api/client";

/** A table that scrolls sideways. A column that is `false` is left out. */
export function Table({
  label,
  columns,
  children,
}: {
  label: string;
  columns: (string | false)[];
  children: ReactNode;
}) {
  return (
    // biome-ignore lint/a11y/noNoninteractiveTabindex: a keyboard must be able to scroll it
    <section className="scroll" aria-label={label} tabIndex={0}>
      <table>
        <thead>
          <tr>
            {columns
              .filter((name) => name !== false && name !== "")
              .map((name) => (
                <th key={String(name)} scope="col">
                  {name === "Actions" ? <span className="visually-hidden">{name}</span> : name}
                </th>
              ))}
          </tr>
        </thead>
        <tbody>{children}</tbody>
      </table>
    </section>
  );
}

/** Pages through a list by number. */
export function Pager({
  pagination,
  onPage,
}: {
  pagination: Api["Pagination"];
  onPage: (page: number) => void;
}) {
  if (pagination.totalPages < 2) return null;
  return (
    <nav className="row pager" aria-label="Pages">
      <span className="muted">
        Page {pagination.currentPage} of {pagination.totalPages},{" "}
        {pagination.totalRecords.toLocaleString()} in all
      </span>
      <button
        type="button"
        disabled={pagination.currentPage === 1}
        onClick={() => onPage(pagination.prevPage)}
      >
        Previous
      </button>
      <button
        type="button"
        disabled={pagination.currentPage >= pagination.totalPages}
        onClick={() => onPage(pagination.nextPage)}
      >
        Next
      </button>
    </nav>
  );
}

/** Shows labelled values, and leaves out the empty ones. */
export function DetailsList({ details }: { details: Record<string, ReactNode> }) {
  return (
    <dl className="details-list">
      {Object.entries(details).map(([name, value]) =>
        value ? (
          <div key={name}>
            <dt>{name}</dt>
            <dd>{value}</dd>
          </div>
        ) : null,
      )}
    </dl>
  );
}

/** Pages through a list by cursor. `cursors` are those of the pages that led to this one. */
export function CursorPager({
  cursors,
  next,
  onChange,
}: {
  cursors: string[];
  next: string;
  onChange: (cursors: string[]) => void;
}) {
  if (!next && !cursors.length) return null;
  return (
    <nav className="row pager" aria-label="Pages">
      <button
        type="button"
        disabled={!cursors.length}
        onClick={() => onChange(cursors.slice(0, -1))}
      >
        Newer
      </button>
      <button type="button" disabled={!next} onClick={() => onChange([...cursors, next])}>
        Older
      </button>
    </nav>
  );
}
