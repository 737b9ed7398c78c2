import { Plus, Trash2 } from "lucide-react";
import { TextField } from "../components/Form";

/** A queue as it is being edited. Its limit is text, since it may be half typed. */
export interface QueueRow {
  id: number;
  name: string;
  limit: string;
}

interface Props {
  rows: QueueRow[];
  /** The queue of the DAGs that name none. */
  defaultQueue: string;
  onChange: (rows: QueueRow[]) => void;
}

/** Edits how many runs of each of a namespace's queues may be active at once. */
export function QueueFields({ rows, defaultQueue, onChange }: Props) {
  const isDefaultListed = !defaultQueue || rows.some((row) => row.name === defaultQueue);
  const change = (id: number, changes: Partial<QueueRow>) =>
    onChange(rows.map((row) => (row.id === id ? { ...row, ...changes } : row)));
  const add = () => {
    const id = Math.max(-1, ...rows.map((row) => row.id)) + 1;
    onChange([...rows, { id, name: isDefaultListed ? "" : defaultQueue, limit: "1" }]);
  };
  return (
    <div className="card padded stack">
      <p className="muted">
        A queue that is not listed here runs one DAG at a time.
        {!isDefaultListed &&
          ` That holds for ${defaultQueue}, and so for every DAG without a queue.`}
      </p>
      {rows.map(({ id, name, limit }) => (
        <div key={id} className="columns">
          <TextField
            label="Queue name"
            required
            value={name}
            onChange={(name) => change(id, { name })}
          />
          <TextField
            label="Runs at once"
            type="number"
            min={1}
            required
            value={limit}
            onChange={(limit) => change(id, { limit })}
          />
          <div className="row">
            <button
              type="button"
              aria-label={`Remove the limit of ${name}`}
              onClick={() => onChange(rows.filter((row) => row.id !== id))}
            >
              <Trash2 /> Remove
            </button>
          </div>
        </div>
      ))}
      <div className="row">
        <button type="button" onClick={add}>
          <Plus /> Add a queue
        </button>
      </div>
    </div>
  );
}
