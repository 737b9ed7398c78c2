import { keepPreviousData, QueryClient, useMutation, useQuery } from "@tanstack/react-query";
import { type Api, ApiError, get, namespacePath, type Query } from "./client";

function isClientError(error: Error): boolean {
  return error instanceof ApiError && error.status >= 400 && error.status < 500;
}

export const queryClient = new QueryClient({
  defaultOptions: {
    queries: {
      retry: (failures, error) => failures < 2 && !isClientError(error),
      networkMode: "always",
    },
    mutations: { networkMode: "always" },
  },
});

interface Options<T> {
  query?: Query;
  /** How often to read it again. With 0 it is read once. */
  pollSeconds?: number | ((data: T | undefined) => number);
  enabled?: boolean;
}

/** Reads an API path, and keeps the result current. */
export function useApi<T>(path: string, { query, pollSeconds = 0, enabled }: Options<T> = {}) {
  return useQuery<T>({
    queryKey: [path, query],
    queryFn: ({ signal }) => get<T>(path, query, signal),
    refetchInterval: ({ state }) => {
      const seconds = typeof pollSeconds === "number" ? pollSeconds : pollSeconds(state.data);
      return seconds * 1000;
    },
    // A list stays while its filter changes, but never stands in for another namespace's.
    placeholderData: (data, before) =>
      before?.queryKey[0] === path ? keepPreviousData(data) : undefined,
    enabled,
  });
}

/** Wraps a write to the server. Afterwards everything on the page is read again. */
export function useApiMutation<Input = void, Output = unknown>(
  mutation: (input: Input) => Promise<Output>,
) {
  return useMutation({
    mutationFn: mutation,
    onSettled: () => void queryClient.invalidateQueries(),
  });
}

export const useCaller = () => useApi<Api["Caller"]>("/session");

export const useNamespaces = () =>
  useApi<Api["Namespaces"]>("/namespaces", { query: { perPage: 1000 }, pollSeconds: 15 });

export const usePermissions = (namespace: string) =>
  useApi<Api["Permissions"]>(`${namespacePath(namespace)}/permissions`, { enabled: !!namespace });

/** Returns a function that says whether RBAC gives the user a permission in a namespace. */
export function usePermissionCheck(namespace: string): (permission: string) => boolean {
  const { data } = usePermissions(namespace);
  return (permission) => data?.allowed.includes(permission) ?? false;
}
