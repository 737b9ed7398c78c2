import { keepPreviousData, QueryClient, useMutation, useQuery } from "@tanstack/react-query";
import { type Api, get, type Query, Refusal, within } from "./client";

export const queries = new QueryClient({
  defaultOptions: {
    queries: {
      retry: (count, error) =>
        count < 2 && !(error instanceof Refusal && error.status >= 400 && error.status < 500),
      networkMode: "always",
    },
    mutations: { networkMode: "always" },
  },
});

interface Options<T> {
  query?: Query;
  /** Seconds between two readings, or 0 for none. */
  every?: number | ((data: T | undefined) => number);
  enabled?: boolean;
}

export function useApi<T>(path: string, { query, every = 0, enabled }: Options<T> = {}) {
  return useQuery<T>({
    queryKey: [path, query],
    queryFn: ({ signal }) => get<T>(path, query, signal),
    refetchInterval: ({ state }) => 1000 * (typeof every === "number" ? every : every(state.data)),
    // A list stays while its filter changes, but never stands in for another namespace's.
    placeholderData: (data, before) =>
      before?.queryKey[0] === path ? keepPreviousData(data) : undefined,
    enabled,
  });
}

/** A change on the server, after which all that is shown is read again. */
export function useChange<Input = void, Output = unknown>(
  change: (input: Input) => Promise<Output>,
) {
  return useMutation({
    mutationFn: change,
    onSettled: () => void queries.invalidateQueries(),
  });
}

export const useCaller = () => useApi<Api["Caller"]>("/session");

export const useNamespaces = () =>
  useApi<Api["Namespaces"]>("/namespaces", { query: { perPage: 1000 }, every: 15 });

export const usePermissions = (namespace: string) =>
  useApi<Api["Permissions"]>(`${within(namespace)}/permissions`, { enabled: !!namespace });

/** Whether Kubernetes gives the user a permission in a namespace. */
export function useMay(namespace: string): (permission: string) => boolean {
  const { data } = usePermissions(namespace);
  return (permission) => data?.allowed.includes(permission) ?? false;
}
