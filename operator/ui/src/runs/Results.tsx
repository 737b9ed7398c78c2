import { Download } from "lucide-react";
import { useState } from "react";
import { type Api, apiUrl } from "../api/client";
import { useApi } from "../api/queries";
import { EmptyState, QueryResult } from "../components/Feedback";
import { formatBytes } from "../components/format";
import { Pager, Table } from "../components/Table";

/** Lists a run's parameters, its outputs and the commits that it used. */
export function RunValues({ run }: { run: Api["RunDetails"] }) {
  const kinds = {
    Parameter: run.paramValues,
    Output: { ...run.published, ...run.outputs },
    Commit: run.commits,
  };
  const rows = Object.entries(kinds).flatMap(([kind, values]) =>
    Object.entries(values).map(([name, value]) => ({ kind, name, value })),
  );
  if (!rows.length)
    return (
      <EmptyState title="No parameters and no outputs">
        A step's <code>output</code> names one.
      </EmptyState>
    );
  return (
    <Table label="Parameters and outputs" columns={["Kind", "Name", "Value"]}>
      {rows.map(({ kind, name, value }) => (
        <tr key={kind + name}>
          <td className="muted">{kind}</td>
          <td>
            <code>{name}</code>
          </td>
          <td className="main">
            <pre className="value">
              {typeof value === "string" ? value : JSON.stringify(value, null, 2)}
            </pre>
          </td>
        </tr>
      ))}
    </Table>
  );
}

export function Artifacts({ path, attempt }: { path: string; attempt: number }) {
  const [page, setPage] = useState(1);
  return (
    <QueryResult
      query={useApi<Api["Artifacts"]>(`${path}/artifacts`, {
        query: { attempt, page, perPage: 25 },
      })}
    >
      {({ items, pagination }) =>
        items.length ? (
          <>
            <Table label="Artifacts" columns={["File", "Size"]}>
              {items.map((item) => (
                <tr key={item.path}>
                  <td className="main">
                    <a
                      className="row name"
                      download
                      href={apiUrl(`${path}/artifacts/download`, { path: item.path, attempt })}
                    >
                      <Download /> {item.path}
                    </a>
                  </td>
                  <td>{formatBytes(item.size)}</td>
                </tr>
              ))}
            </Table>
            <Pager pagination={pagination} onPage={setPage} />
          </>
        ) : (
          <EmptyState title="No artifacts">
            Those from <code>artifact.write</code> are here once the run has ended.
          </EmptyState>
        )
      }
    </QueryResult>
  );
}
