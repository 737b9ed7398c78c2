import { useQuery } from "@tanstack/react-query";
import { createPatch } from "diff";
import { lazy, type ReactNode, Suspense, useEffect, useMemo, useRef, useState } from "react";
import { ApiError } from "../api/client";
import { queryClient, useApiMutation } from "../api/queries";
import { Diff } from "./Diff";
import { type Draft, useDraft } from "./drafts";
import type { Problem } from "./Editor";
import { Loading, Notice } from "./Feedback";
import { Form, SaveState } from "./Form";

/** A YAML editor that underlines the lines with problems. */
const Editor = lazy(() => import("./Editor"));

interface Props {
  /** The key under which the browser keeps this text's draft. */
  name: string;
  label: string;
  saved: Draft;
  action?: string;
  check?: (text: string) => Promise<{ errors: string[]; warnings: string[] }>;
  save: (draft: Draft) => Promise<{ version: string }>;
  onSaved?: () => void;
  children?: ReactNode;
}

/** Picks the server's messages of the form `file.yaml:12: ...` out of these lines. */
function parseProblems(lines: string[], severity: Problem["severity"]): Problem[] {
  return lines.flatMap((item) => {
    const [, line, message] = /^.*?\.ya?ml:(\d+): (.*)/.exec(item) ?? [];
    return message ? [{ line: Number(line), message, severity }] : [];
  });
}

function diffWithoutHeader(before: string, after: string): string {
  const headerLines = 4;
  return createPatch("", before, after).split("\n").slice(headerLines).join("\n");
}

/** Returns the text once it has stayed the same for a moment. */
function useDebounced(text: string): string {
  const [debounced, setDebounced] = useState(text);
  useEffect(() => {
    const timer = setTimeout(() => setDebounced(text), 400);
    return () => clearTimeout(timer);
  }, [text]);
  return debounced;
}

/** Edits a text on the server. The edit survives a refusal, a conflict and a reload. */
export function YamlForm({ name, label, saved, action, check, save, onSaved, children }: Props) {
  const [stored, setDraft] = useDraft(name);
  const draft = action ? stored : null;
  const text = draft?.text ?? saved.text;
  const latestText = useRef(text);
  latestText.current = draft?.text ?? latestText.current;
  const debounced = useDebounced(text);
  const validation = useQuery({
    queryKey: ["check", name, debounced],
    queryFn: () => check?.(debounced),
    enabled: !!check,
    gcTime: 0,
  });
  const saving = useApiMutation(async () => {
    const sent = draft ?? saved;
    latestText.current = sent.text;
    const { version } = await save(sent);
    await queryClient.invalidateQueries();
    // What was typed meanwhile is the start of the next edit.
    setDraft(latestText.current === sent.text ? null : { text: latestText.current, version });
    onSaved?.();
  });

  const { error: saveError } = saving;
  const wasInvalid = saveError instanceof ApiError && saveError.status === 400;
  const saveErrorText = wasInvalid ? saveError.message : "";
  const problems = useMemo(() => {
    const { errors = [], warnings = [] } = validation.data ?? {};
    const errorLines = saveErrorText ? saveErrorText.split("\n") : errors;
    return [...parseProblems(errorLines, "error"), ...parseProblems(warnings, "warning")];
  }, [saveErrorText, validation.data]);
  const isShownInEditor = saveErrorText && problems.some((item) => item.severity === "error");
  const edit = (newText: string) => {
    saving.reset();
    setDraft(
      newText === saved.text ? null : { text: newText, version: draft?.version ?? saved.version },
    );
  };
  const hasConflict = draft && draft.version !== saved.version && !saving.isPending;
  return (
    <Form
      mutation={{ ...saving, error: isShownInEditor ? null : saving.error }}
      action={action}
      footer={
        <>
          {draft && (
            <button type="button" onClick={() => edit(saved.text)}>
              Discard my edit
            </button>
          )}
          <SaveState hasEdits={!!draft} wasSaved={saving.isSuccess} />
        </>
      }
    >
      {children}
      {hasConflict && (
        <Notice kind="warning">
          <p>
            Someone else has saved a change since you began. Saving yours would do this to theirs:
          </p>
          <Diff text={diffWithoutHeader(saved.text, draft.text)} />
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
