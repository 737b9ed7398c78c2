import { Download } from "lucide-react";
import { useState } from "react";
import { type Api, address } from "../api/client";
import { useApi } from "../api/queries";
import { Empty, Loaded } from "../parts/States";
import { Pager, Table } from "../parts/Table";
import { size } from "../parts/Time";

export function Values({ run }: { run: Api["RunDetails"] }) {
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
      <Empty title="No parameters and no outputs">
        A step's <code>output</code> names one.
      </Empty>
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
    <Loaded
      from={useApi<Api["Artifacts"]>(`${path}/artifacts`, {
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
                      href={address(`${path}/artifacts/download`, { path: item.path, attempt })}
                    >
                      <Download /> {item.path}
                    </a>
                  </td>
                  <td>{size(item.size)}</td>
                </tr>
              ))}
            </Table>
            <Pager of={pagination} onPage={setPage} />
          </>
        ) : (
          <Empty title="No artifacts">
            Those from <code>artifact.write</code> are here once the run has ended.
          </Empty>
        )
      }
    </Loaded>
  );
}
