import { lazy, Suspense, useEffect, useState } from "react";
import { Link, Redirect, Route, Switch } from "wouter";
import { ApiError, signInEvents } from "../api/client";
import { useCaller, useNamespaces } from "../api/queries";
import { AuditPage } from "../audit/AuditPage";
import { Dialog } from "../components/Dialog";
import { EmptyState, QueryResult } from "../components/Feedback";
import { NewDAG } from "../dags/DAGEditor";
import { DAGList } from "../dags/DAGList";
import { DAGPage } from "../dags/DAGPage";
import { NamespaceList } from "../namespaces/NamespaceList";
import { NamespacePage } from "../namespaces/NamespacePage";
import { Queues } from "../runs/Queues";
import { RunList } from "../runs/RunList";
import { RunPage } from "../runs/RunPage";
import { SyncPage } from "../sync/SyncPage";
import { Navigation } from "./Navigation";
import { Page } from "./Page";
import { pageUrl, useCurrentPage } from "./routes";
import { SignIn } from "./SignIn";

/** The side panel in which the user talks to the agent. */
const AgentPanel = lazy(() => import("../agent/AgentPanel"));

/** The whole UI: the sign-in, or the navigation bar with the current page and the agent. */
export function App() {
  const [isAgentOpen, setAgentOpen] = useState(false);
  const caller = useCaller();
  const [isSignedOut, setSignedOut] = useState(false);
  useEffect(() => {
    const askForSignIn = () => setSignedOut(true);
    signInEvents.addEventListener("needed", askForSignIn);
    return () => signInEvents.removeEventListener("needed", askForSignIn);
  }, []);
  const signIn = <SignIn onDone={() => setSignedOut(false)} />;

  if (!caller.data) {
    const isUnauthenticated = caller.error instanceof ApiError && caller.error.status === 401;
    return (
      <main className="sign-in-page">
        {isSignedOut || isUnauthenticated ? (
          <div className="card padded">{signIn}</div>
        ) : (
          <QueryResult query={caller}>{() => null}</QueryResult>
        )}
      </main>
    );
  }
  return (
    <>
      <a className="skip-link" href="#content">
        Skip to the content
      </a>
      <Navigation user={caller.data.user} onAgent={() => setAgentOpen(!isAgentOpen)} />
      <div className="with-sidebar">
        <main id="content" tabIndex={-1}>
          <Routes />
        </main>
        <Suspense>{isAgentOpen && <AgentPanel onClose={() => setAgentOpen(false)} />}</Suspense>
      </div>
      {/* Above the page and not in its place, so that nothing typed there is lost. */}
      {isSignedOut && <Dialog title="Your sign-in has expired">{signIn}</Dialog>}
    </>
  );
}

function Routes() {
  const { namespace } = useCurrentPage();
  const scope = namespace ? "/ns/:namespace" : "/all";
  return (
    <Switch key={namespace}>
      <Route path="/" component={Home} />
      <Route path="/namespaces" component={NamespaceList} />
      <Route path="/namespaces/:namespace">
        <NamespacePage namespace={namespace} />
      </Route>
      <Route path={`${scope}/dags`}>
        <DAGList namespace={namespace} />
      </Route>
      <Route path={`${scope}/runs`}>
        <RunList namespace={namespace} />
      </Route>
      <Route path={`${scope}/queues`}>
        <Queues namespace={namespace} />
      </Route>
      <Route path="/ns/:namespace/new">
        <NewDAG namespace={namespace} />
      </Route>
      <Route path="/ns/:namespace/audit">
        <AuditPage namespace={namespace} />
      </Route>
      <Route path="/ns/:namespace/sync">
        <SyncPage namespace={namespace} />
      </Route>
      <Route path="/ns/:namespace/dags/:name">
        {({ name }) => <DAGPage key={name} namespace={namespace} name={name} />}
      </Route>
      <Route path="/ns/:namespace/runs/:dag/:id/:sub?">
        {({ dag, id, sub }) => (
          <RunPage key={`${id}/${sub}`} namespace={namespace} dag={dag} id={id} sub={sub} />
        )}
      </Route>
      <Route>
        <Page namespace={namespace} title="No such page">
          <EmptyState title="There is nothing at this address">
            <Link href={pageUrl(namespace, "dags")}>Go to the DAGs</Link>
          </EmptyState>
        </Page>
      </Route>
    </Switch>
  );
}

function Home() {
  return (
    <QueryResult query={useNamespaces()}>
      {({ namespaces }) => <Redirect replace to={startPage(namespaces)} />}
    </QueryResult>
  );
}

/** Returns the list of DAGs of the user's only namespace, or of all of them. */
function startPage(namespaces: { name: string }[]): string {
  const [first] = namespaces;
  if (!first) return "/namespaces";
  return pageUrl(namespaces.length > 1 ? "" : first.name, "dags");
}
