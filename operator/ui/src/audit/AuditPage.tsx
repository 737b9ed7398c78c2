import { useState } from "react";
import { type Api, namespacePath } from "../api/client";
import { useApi } from "../api/queries";
import { EmptyState, QueryResult } from "../components/Feedback";
import { OUTCOME_COLOURS } from "../components/Status";
import { CursorPager, Table } from "../components/Table";
import { Page } from "../shell/Page";

const timeFormat = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });

/** Lists a namespace's audit records, the newest first. */
export function AuditPage({ namespace }: { namespace: string }) {
  const [cursors, setCursors] = useState<string[]>([]);
  const apiQuery = useApi<Api["AuditPage"]>(`${namespacePath(namespace)}/audit`, {
    query: { cursor: cursors.at(-1) },
    pollSeconds: 5,
  });
  return (
    <Page namespace={namespace} title="Audit" description="Who changed what, and what was refused.">
      <QueryResult query={apiQuery}>
        {({ records, nextCursor }) => (
          <div className="card">
            {records.length ? (
              <Table
                label="Audit records"
                columns={["Time", "User", "Via", "Action", "Object", "Outcome"]}
              >
                {records.map((record) => (
                  <tr key={JSON.stringify(record)}>
                    <td className="muted">{timeFormat.format(new Date(record.time ?? 0))}</td>
                    <td>{record.user.replace(/^system:serviceaccount:/, "") || "Unknown"}</td>
                    <td className="muted">{record.via}</td>
                    <td>{record.action.replaceAll("_", " ")}</td>
                    <td className="main">
                      <code>{record.object}</code>
                    </td>
                    <td>
                      <span className={`badge ${OUTCOME_COLOURS[record.outcome]}`}>
                        {record.outcome}
                      </span>{" "}
                      <span className="muted">{record.code}</span>
                    </td>
                  </tr>
                ))}
              </Table>
            ) : (
              <EmptyState title="Nothing has been changed here yet" />
            )}
            <CursorPager cursors={cursors} next={nextCursor} onChange={setCursors} />
          </div>
        )}
      </QueryResult>
    </Page>
  );
}
