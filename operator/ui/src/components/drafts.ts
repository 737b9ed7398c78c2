import { useState } from "react";
import { useCaller } from "../api/queries";

const STORAGE_PREFIX = "kubedag.draft:";

export interface Draft {
  text: string;
  /** The version of the saved text that the edit is based on. */
  version: string;
}

/** Keeps an unsaved text in the browser, so that it outlives a reload and a closed tab. */
export function useDraft(name: string): [Draft | null, (draft: Draft | null) => void] {
  const key = `${STORAGE_PREFIX}${useCaller().data?.user}:${name}`;
  const [draft, setDraft] = useState<Draft | null>(() =>
    JSON.parse(localStorage.getItem(key) ?? "null"),
  );
  const saveDraft = (next: Draft | null) => {
    setDraft(next);
    try {
      if (next) localStorage.setItem(key, JSON.stringify(next));
      else localStorage.removeItem(key);
    } catch {
      // The browser's storage is full. The page still has the text.
    }
  };
  return [draft, saveDraft];
}

export function clearDrafts(): void {
  for (const key of Object.keys(localStorage))
    if (key.startsWith(STORAGE_PREFIX)) localStorage.removeItem(key);
}
