import { type ReactNode, useEffect } from "react";
import { Link } from "wouter";
import { ALL_NAMESPACES, pageUrl } from "./routes";

interface Props {
  namespace: string;
  title: string;
  /** The pages between the namespace and this one, each as its label and its address. */
  breadcrumbs?: [string, string][];
  badge?: ReactNode;
  description?: ReactNode;
  actions?: ReactNode;
  children: ReactNode;
}

/** The frame of every page: its breadcrumbs, title and actions. It also sets the tab's title. */
export function Page({
  namespace,
  title,
  breadcrumbs = [],
  badge,
  description,
  actions,
  children,
}: Props) {
  useEffect(() => {
    document.title = `${title} · ${namespace || ALL_NAMESPACES} · kubedag`;
  }, [title, namespace]);
  return (
    <div className="stack page">
      <div className="heading">
        <div>
          <nav aria-label="Breadcrumbs" className="breadcrumbs">
            <Link href={pageUrl(namespace, "dags")}>{namespace || ALL_NAMESPACES}</Link>
            {breadcrumbs.map(([label, url]) => (
              <Link key={url} href={url}>
                {label}
              </Link>
            ))}
          </nav>
          <div className="row">
            <h1>{title}</h1>
            {badge}
          </div>
          {description && <p className="muted">{description}</p>}
        </div>
        <div className="row">{actions}</div>
      </div>
      {children}
    </div>
  );
}
