import { useQuery } from "@tanstack/react-query";
import { createPatch } from "diff";
import { lazy, type ReactNode, Suspense, useEffect, useMemo, useRef, useState } from "react";
import { Refusal } from "../api/client";
import { queries, useChange } from "../api/queries";
import { Diff } from "./Diff";
import { type Draft, useDraft } from "./drafts";
import type { Problem } from "./Editor";
import { Form } from "./Form";
import { Loading, Notice } from "./States";

const Editor = lazy(() => import("./Editor"));

interface Props {
  /** Tells this text's draft from others. */
  name: string;
  label: string;
  saved: Draft;
  action?: string;
  check?: (text: string) => Promise<{ errors: string[]; warnings: string[] }>;
  save: (draft: Draft) => Promise<{ version: string }>;
  onSaved?: () => void;
  children?: ReactNode;
}

function problemsIn(lines: string[], severity: Problem["severity"]): Problem[] {
  return lines.flatMap((each) => {
    const [, line, message] = /^.*?\.ya?ml:(\d+): (.*)/.exec(each) ?? [];
    return message ? [{ line: Number(line), message, severity }] : [];
  });
}

function useSettled(text: string): string {
  const [settled, setSettled] = useState(text);
  useEffect(() => {
    const timer = setTimeout(() => setSettled(text), 400);
    return () => clearTimeout(timer);
  }, [text]);
  return settled;
}

/** Edits a text on the server. The edit survives a refusal, a conflict and a reload. */
export function YamlForm({ name, label, saved, action, check, save, onSaved, children }: Props) {
  const [stored, setDraft] = useDraft(name);
  const draft = action ? stored : null;
  const text = draft?.text ?? saved.text;
  const newest = useRef(text);
  newest.current = draft?.text ?? newest.current;
  const settled = useSettled(text);
  const verdict = useQuery({
    queryKey: ["check", name, settled],
    queryFn: () => check?.(settled),
    enabled: !!check,
    gcTime: 0,
  });
  const saving = useChange(async () => {
    const sent = draft ?? saved;
    newest.current = sent.text;
    const { version } = await save(sent);
    await queries.invalidateQueries();
    // What was typed meanwhile is the start of the next edit.
    setDraft(newest.current === sent.text ? null : { text: newest.current, version });
    onSaved?.();
  });

  const refusal =
    saving.error instanceof Refusal && saving.error.status === 400 ? saving.error.message : "";
  const problems = useMemo(
    () => [
      ...problemsIn(refusal ? refusal.split("\n") : (verdict.data?.errors ?? []), "error"),
      ...problemsIn(verdict.data?.warnings ?? [], "warning"),
    ],
    [refusal, verdict.data],
  );
  const isListed = refusal && problems.some((each) => each.severity === "error");
  const edit = (typed: string) => {
    saving.reset();
    setDraft(
      typed === saved.text ? null : { text: typed, version: draft?.version ?? saved.version },
    );
  };
  const state = draft ? "Not saved yet" : saving.isSuccess && "Saved";
  return (
    <Form
      change={{ ...saving, error: isListed ? null : saving.error }}
      action={action}
      beside={
        <>
          {draft && (
            <button type="button" onClick={() => edit(saved.text)}>
              Discard my edit
            </button>
          )}
          <span className="muted" role="status">
            {state}
          </span>
        </>
      }
    >
      {children}
      {draft && draft.version !== saved.version && !saving.isPending && (
        <Notice kind="warning">
          <p>
            Someone else has saved a change since you began. Saving yours would do this to theirs:
          </p>
          <Diff text={createPatch("", saved.text, draft.text).split("\n").slice(4).join("\n")} />
          <button
            type="button"
            onClick={() => {
              saving.reset();
              setDraft({ text, version: saved.version });
            }}
          >
            Go on with my text
          </button>
        </Notice>
      )}
      <Suspense fallback={<Loading />}>
        <Editor label={label} text={text} problems={problems} readOnly={!action} onChange={edit} />
      </Suspense>
      {problems.map(({ line, message, severity }) => (
        <Notice key={`${line}${message}`} kind={severity}>
          <strong>Line {line}:</strong> {message}
        </Notice>
      ))}
    </Form>
  );
}
