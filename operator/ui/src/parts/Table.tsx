import type { ReactNode } from "react";
import type { Api } from "../api/client";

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
            {columns.map(
              (name) =>
                name && (
                  <th key={name} scope="col">
                    {name === "Actions" ? <span className="unseen">{name}</span> : name}
                  </th>
                ),
            )}
          </tr>
        </thead>
        <tbody>{children}</tbody>
      </table>
    </section>
  );
}

export function Pager({ of, onPage }: { of: Api["Pagination"]; onPage: (page: number) => void }) {
  if (of.totalPages < 2) return null;
  return (
    <nav className="row pager" aria-label="Pages">
      <span className="muted">
        Page {of.currentPage} of {of.totalPages}, {of.totalRecords.toLocaleString()} in all
      </span>
      <button type="button" disabled={of.currentPage === 1} onClick={() => onPage(of.prevPage)}>
        Previous
      </button>
      <button
        type="button"
        disabled={of.currentPage >= of.totalPages}
        onClick={() => onPage(of.nextPage)}
      >
        Next
      </button>
    </nav>
  );
}

export function Facts({ facts }: { facts: Record<string, ReactNode> }) {
  return (
    <dl className="facts">
      {Object.entries(facts).map(([name, value]) =>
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

/** `cursors` are those of the pages that led to this one. */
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
