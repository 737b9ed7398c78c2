import { useLocation, useSearchParams } from "wouter";
import type { Api } from "../api/client";

export const ALL_NAMESPACES = "All Namespaces";

/** Returns the URL of a view in one namespace, or in all for "". */
export const pageUrl = (namespace: string, view: string) =>
  namespace ? `/ns/${namespace}/${view}` : `/all/${view}`;

export const runPageUrl = (run: Pick<Api["RunSummary"], "namespace" | "name" | "dagRunId">) =>
  pageUrl(run.namespace, `runs/${run.name}/${run.dagRunId}`);

/** Returns the namespace and the view that the URL names. The namespace "" stands for all. */
export function useCurrentPage(): { namespace: string; view: string } {
  const [path] = useLocation();
  const [, prefix = "", second = "", third = ""] = path.split("/");
  if (prefix === "namespaces") return { namespace: second, view: "settings" };
  if (prefix === "ns") return { namespace: second, view: third };
  return { namespace: "", view: second };
}

/** Keeps state in the URL's query, so a link shows the same thing. An empty value clears it. */
export function useUrlState(): [URLSearchParams, (changes: Record<string, string>) => void] {
  const [search, setSearch] = useSearchParams();
  const update = (changes: Record<string, string>) => {
    const next = new URLSearchParams(location.search);
    for (const [name, value] of Object.entries(changes)) {
      if (value) next.set(name, value);
      else next.delete(name);
    }
    setSearch(next, { replace: true });
  };
  return [search, update];
}
