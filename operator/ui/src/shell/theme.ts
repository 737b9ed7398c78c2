const STORAGE_KEY = "kubedag.theme";

/** Applies the stored theme. Without one, the page follows the system's. */
export function applyTheme(): void {
  document.documentElement.dataset.theme = localStorage.getItem(STORAGE_KEY) ?? "";
}

/** Switches between light and dark. Only a choice that differs from the system's is stored. */
export function toggleTheme(): void {
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const next = (localStorage.getItem(STORAGE_KEY) ?? system) === "dark" ? "light" : "dark";
  if (next === system) localStorage.removeItem(STORAGE_KEY);
  else localStorage.setItem(STORAGE_KEY, next);
  applyTheme();
}
