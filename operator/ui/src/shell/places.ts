import { useLocation, useSearchParams } from "wouter";
import type { Api } from "../api/client";

export const ALL = "All Namespaces";

export const placeOf = (namespace: string, view: string) =>
  namespace ? `/ns/${namespace}/${view}` : `/all/${view}`;

export const placeOfRun = (run: Pick<Api["RunSummary"], "namespace" | "name" | "dagRunId">) =>
  placeOf(run.namespace, `runs/${run.name}/${run.dagRunId}`);

/** The namespace in the address, "" for all, and the view in it. */
export function usePlace(): { namespace: string; view: string } {
  const [, first = "", second = "", third = ""] = useLocation()[0].split("/");
  if (first === "namespaces") return { namespace: second, view: "settings" };
  return first === "ns" ? { namespace: second, view: third } : { namespace: "", view: second };
}

/** State that lives in the address, so that a link shows the same thing. */
export function useSearch(): [URLSearchParams, (changes: Record<string, string>) => void] {
  const [search, setSearch] = useSearchParams();
  const change = (changes: Record<string, string>) => {
    const next = new URLSearchParams(location.search);
    for (const [name, value] of Object.entries(changes)) {
      if (value) next.set(name, value);
      else next.delete(name);
    }
    setSearch(next, { replace: true });
  };
  return [search, change];
}
