import { LogOut, Sparkles, SunMoon } from "lucide-react";
import { Link, useLocation } from "wouter";
import { send } from "../api/client";
import { useMay, useNamespaces } from "../api/queries";
import { forgetDrafts } from "../parts/drafts";
import { Logo } from "./Logo";
import { ALL, placeOf, usePlace } from "./places";
import { toggleTheme } from "./theme";

const EVERYWHERE = { dags: "DAGs", runs: "Runs", queues: "Queues" };

async function signOut() {
  await send("DELETE", "/session").catch(() => {});
  forgetDrafts();
  location.assign("/");
}

export function Navigation({ user, onAgent }: { user: string; onAgent: () => void }) {
  const { namespace, view } = usePlace();
  const navigate = useLocation()[1];
  const names = useNamespaces().data?.namespaces.map((each) => each.name) ?? [];
  const mayAudit = useMay(namespace)("READ_AUDIT");
  const views = namespace
    ? { ...EVERYWHERE, sync: "Git sync", ...(mayAudit && { audit: "Audit" }), settings: "Settings" }
    : { ...EVERYWHERE, settings: "Namespaces" };

  const place = (name: string, wanted: string) => {
    if (wanted === "settings") return name ? `/namespaces/${name}` : "/namespaces";
    return placeOf(name, wanted in EVERYWHERE || (name && wanted in views) ? wanted : "dags");
  };
  return (
    <header className="bar">
      <Link href="/" className="brand" aria-label="kubedag">
        <Logo /> <span>kubedag</span>
      </Link>
      <select
        aria-label="Namespace"
        value={namespace}
        onChange={(event) => navigate(place(event.target.value, view))}
      >
        <option value="">{ALL}</option>
        {[...new Set([...names, namespace])].filter(Boolean).map((name) => (
          <option key={name}>{name}</option>
        ))}
      </select>
      <nav aria-label="Main">
        {Object.entries(views).map(([each, label]) => (
          <Link
            key={each}
            href={place(namespace, each)}
            aria-current={each === view ? "page" : undefined}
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
