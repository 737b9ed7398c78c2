import { type ReactNode, useEffect } from "react";
import { Link } from "wouter";
import { ALL, placeOf } from "./places";

interface Props {
  namespace: string;
  title: string;
  /** The pages between the namespace and this one, each as its label and its address. */
  trail?: [string, string][];
  badge?: ReactNode;
  about?: ReactNode;
  actions?: ReactNode;
  children: ReactNode;
}

export function Page({ namespace, title, trail = [], badge, about, actions, children }: Props) {
  useEffect(() => {
    document.title = `${title} · ${namespace || ALL} · kubedag`;
  }, [title, namespace]);
  return (
    <div className="stack page">
      <div className="heading">
        <div>
          <nav aria-label="Breadcrumbs" className="crumbs">
            <Link href={placeOf(namespace, "dags")}>{namespace || ALL}</Link>
            {trail.map(([label, place]) => (
              <Link key={place} href={place}>
                {label}
              </Link>
            ))}
          </nav>
          <div className="row">
            <h1>{title}</h1>
            {badge}
          </div>
          {about && <p className="muted">{about}</p>}
        </div>
        <div className="row">{actions}</div>
      </div>
      {children}
    </div>
  );
}
