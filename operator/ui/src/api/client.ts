import type { components } from "kubedag-api";

/** The API's shapes, generated from its OpenAPI document. */
export type Api = components["schemas"];
export type Query = Record<string, string | number | boolean | undefined>;

export class Refusal extends Error {
  constructor(
    readonly status: number,
    readonly code: string,
    message: string,
  ) {
    super(message);
  }
}

/** Tells the shell when a sign-in is needed. */
export const signIns = new EventTarget();

export function address(path: string, query: Query = {}): string {
  const pairs = Object.entries(query).filter(([, value]) => value !== undefined && value !== "");
  const search = new URLSearchParams(pairs.map(([name, value]) => [name, String(value)]));
  return `/api/v1${path}${search.size ? `?${search}` : ""}`;
}

export async function request(url: string, options: RequestInit = {}): Promise<Response> {
  const headers = { "X-Kubedag-Page": "1", "Content-Type": "application/json", ...options.headers };
  const response = await fetch(url, { ...options, headers }).catch((error: unknown) => {
    throw options.signal?.aborted ? error : new Refusal(0, "", "The server cannot be reached.");
  });
  if (response.ok) return response;
  if (response.status === 401) signIns.dispatchEvent(new Event("needed"));
  const error: Partial<Api["Error"]> = await response.json().catch(() => ({}));
  const message = error.message ?? `The server answered with status ${response.status}.`;
  throw new Refusal(response.status, error.code ?? "", message);
}

export async function get<T>(path: string, query?: Query, signal?: AbortSignal): Promise<T> {
  return (await request(address(path, query), { signal })).json();
}

export async function send<T = void>(method: string, path: string, body?: object): Promise<T> {
  const response = await request(address(path), { method, body: JSON.stringify(body) });
  return response.status === 204 ? (undefined as T) : response.json();
}

/** The start of a path, for one namespace or with none for all. */
export function within(namespace: string): string {
  return namespace ? `/namespaces/${encodeURIComponent(namespace)}` : "/all-namespaces";
}
