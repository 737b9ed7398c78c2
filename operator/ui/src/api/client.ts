import type { components } from "kubedag-api";

/** The API's types, generated from its OpenAPI document. */
export type Api = components["schemas"];
export type Query = Record<string, string | number | boolean | undefined>;

/** An error response of the server. The status is 0 if it could not be reached. */
export class ApiError extends Error {
  constructor(
    readonly status: number,
    readonly code: string,
    message: string,
  ) {
    super(message);
  }
}

/** Emits "needed" when the server asks for a sign-in. */
export const signInEvents = new EventTarget();

/** Returns the URL of an API path. Empty query values are left out. */
export function apiUrl(path: string, query: Query = {}): string {
  const search = new URLSearchParams();
  for (const [name, value] of Object.entries(query)) {
    if (value !== undefined && value !== "") search.set(name, String(value));
  }
  return search.size ? `/api/v1${path}?${search}` : `/api/v1${path}`;
}

/** Calls the server, and throws an ApiError unless it succeeds. */
export async function request(url: string, options: RequestInit = {}): Promise<Response> {
  // Another site's page cannot set the first header, so it shows that the request is this UI's.
  const headers = { "X-Kubedag-Page": "1", "Content-Type": "application/json", ...options.headers };
  let response: Response;
  try {
    response = await fetch(url, { ...options, headers });
  } catch (error) {
    if (options.signal?.aborted) throw error;
    throw new ApiError(0, "", "The server cannot be reached.");
  }
  if (response.ok) return response;
  if (response.status === 401) signInEvents.dispatchEvent(new Event("needed"));
  const body: Partial<Api["Error"]> = await response.json().catch(() => ({}));
  const message = body.message ?? `The server answered with status ${response.status}.`;
  throw new ApiError(response.status, body.code ?? "", message);
}

export async function get<T>(path: string, query?: Query, signal?: AbortSignal): Promise<T> {
  return (await request(apiUrl(path, query), { signal })).json();
}

export async function send<T = void>(method: string, path: string, body?: object): Promise<T> {
  const response = await request(apiUrl(path), { method, body: JSON.stringify(body) });
  return response.status === 204 ? (undefined as T) : response.json();
}

/** Returns the start of the API paths of one namespace, or of all for "". */
export function namespacePath(namespace: string): string {
  return namespace ? `/namespaces/${encodeURIComponent(namespace)}` : "/all-namespaces";
}
