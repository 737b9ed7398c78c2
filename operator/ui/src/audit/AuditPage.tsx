import { useState } from "react";
import { type Api, within } from "../api/client";
import { useApi } from "../api/queries";
import { Empty, Loaded } from "../parts/States";
import { CursorPager, Table } from "../parts/Table";
import { Page } from "../shell/Page";

const TONES = { done: "Succeeded", refused: "Failed", failed: "Queued", declined: "" };
const exact = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });

export function AuditPage({ namespace }: { namespace: string }) {
  const [cursors, setCursors] = useState<string[]>([]);
  const reading = useApi<Api["AuditPage"]>(`${within(namespace)}/audit`, {
    query: { cursor: cursors.at(-1) },
    every: 5,
  });
  return (
    <Page namespace={namespace} title="Audit" about="Who changed what, and what was refused.">
      <Loaded from={reading}>
        {({ records, nextCursor }) => (
          <div className="card">
            {records.length ? (
              <Table
                label="Audit records"
                columns={["Time", "User", "Via", "Action", "Object", "Outcome"]}
              >
                {records.map((record) => (
                  <tr key={JSON.stringify(record)}>
                    <td className="muted">{exact.format(new Date(record.time ?? 0))}</td>
                    <td>{record.user.replace(/^system:serviceaccount:/, "") || "Unknown"}</td>
                    <td className="muted">{record.via}</td>
                    <td>{record.action.replaceAll("_", " ")}</td>
                    <td className="main">
                      <code>{record.object}</code>
                    </td>
                    <td>
                      <span className={`badge ${TONES[record.outcome]}`}>{record.outcome}</span>{" "}
                      <span className="muted">{record.code}</span>
                    </td>
                  </tr>
                ))}
              </Table>
            ) : (
              <Empty title="Nothing has been changed here yet" />
            )}
            <CursorPager cursors={cursors} next={nextCursor} onChange={setCursors} />
          </div>
        )}
      </Loaded>
    </Page>
  );
}
