import { useState } from "react";
import { useCaller } from "../api/queries";

const PREFIX = "kubedag.draft:";

export interface Draft {
  text: string;
  /** Of what it was begun from. */
  version: string;
}

/** An unsaved text, which outlives a reload and a closed tab. */
export function useDraft(name: string): [Draft | null, (draft: Draft | null) => void] {
  const key = `${PREFIX}${useCaller().data?.user}:${name}`;
  const [draft, setDraft] = useState<Draft | null>(() =>
    JSON.parse(localStorage.getItem(key) ?? "null"),
  );
  const keep = (next: Draft | null) => {
    setDraft(next);
    try {
      if (next) localStorage.setItem(key, JSON.stringify(next));
      else localStorage.removeItem(key);
    } catch {
      // The browser's storage is full. The page still has the text.
    }
  };
  return [draft, keep];
}

export function forgetDrafts(): void {
  for (const key of Object.keys(localStorage))
    if (key.startsWith(PREFIX)) localStorage.removeItem(key);
}
