import { LogOut, Sparkles, SunMoon } from "lucide-react";
import { Link, useLocation } from "wouter";
import { send } from "../api/client";
import { useNamespaces, usePermissionCheck } from "../api/queries";
import { clearDrafts } from "../components/drafts";
import { Logo } from "./Logo";
import { ALL_NAMESPACES, pageUrl, useCurrentPage } from "./routes";
import { toggleTheme } from "./theme";

const CROSS_NAMESPACE_VIEWS = { dags: "DAGs", runs: "Runs", queues: "Queues" };

/** Returns the label of each view in the navigation bar. */
function viewLabels(namespace: string, canReadAudit: boolean): Record<string, string> {
  if (!namespace) return { ...CROSS_NAMESPACE_VIEWS, settings: "Namespaces" };
  const audit = canReadAudit ? { audit: "Audit" } : undefined;
  return { ...CROSS_NAMESPACE_VIEWS, sync: "Git sync", ...audit, settings: "Settings" };
}

async function signOut() {
  await send("DELETE", "/session").catch(() => {});
  clearDrafts();
  location.assign("/");
}

/** The bar at the top, with the choice of namespace and the links to its views. */
export function Navigation({ user, onAgent }: { user: string; onAgent: () => void }) {
  const { namespace, view } = useCurrentPage();
  const [, navigate] = useLocation();
  const names = useNamespaces().data?.namespaces.map(({ name }) => name) ?? [];
  const can = usePermissionCheck(namespace);
  const views = viewLabels(namespace, can("READ_AUDIT"));

  /** Returns a view's page in a namespace, or that namespace's DAGs if it has no such view. */
  const viewUrl = (targetNamespace: string, targetView: string) => {
    if (targetView === "settings") {
      return targetNamespace ? `/namespaces/${targetNamespace}` : "/namespaces";
    }
    const available = targetNamespace ? views : CROSS_NAMESPACE_VIEWS;
    return pageUrl(targetNamespace, targetView in available ? targetView : "dags");
  };
  return (
    <header className="navbar">
      <Link href="/" className="brand" aria-label="kubedag">
        <Logo /> <span>kubedag</span>
      </Link>
      <select
        aria-label="Namespace"
        value={namespace}
        onChange={(event) => navigate(viewUrl(event.target.value, view))}
      >
        <option value="">{ALL_NAMESPACES}</option>
        {[...new Set([...names, namespace])].filter(Boolean).map((name) => (
          <option key={name}>{name}</option>
        ))}
      </select>
      <nav aria-label="Main">
        {Object.entries(views).map(([linkView, label]) => (
          <Link
            key={linkView}
            href={viewUrl(namespace, linkView)}
            aria-current={linkView === view ? "page" : undefined}
          >
            {label}
          </Link>
        ))}
      </nav>
      <div className="row tools">
        <button type="button" onClick={onAgent}>
          <Sparkles /> Agent
        </button>
        <span className="muted user" title={user}>
          {user.replace(/^system:serviceaccount:[^:]*:/, "")}
        </span>
        <button
          type="button"
          className="icon"
          aria-label="Switch between light and dark"
          onClick={toggleTheme}
        >
          <SunMoon />
        </button>
        <button type="button" className="icon" aria-label="Sign out" onClick={signOut}>
          <LogOut />
        </button>
      </div>
    </header>
  );
}
