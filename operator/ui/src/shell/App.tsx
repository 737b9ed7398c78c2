import { lazy, Suspense, useEffect, useState } from "react";
import { Link, Redirect, Route, Switch } from "wouter";
import { Refusal, signIns } from "../api/client";
import { useCaller, useNamespaces } from "../api/queries";
import { AuditPage } from "../audit/AuditPage";
import { NewDAG } from "../dags/DAGEditor";
import { DAGList } from "../dags/DAGList";
import { DAGPage } from "../dags/DAGPage";
import { NamespaceList } from "../namespaces/NamespaceList";
import { NamespacePage } from "../namespaces/NamespacePage";
import { Dialog } from "../parts/Dialog";
import { Empty, Loaded } from "../parts/States";
import { Queues } from "../runs/Queues";
import { RunList } from "../runs/RunList";
import { RunPage } from "../runs/RunPage";
import { SyncPage } from "../sync/SyncPage";
import { Navigation } from "./Navigation";
import { Page } from "./Page";
import { placeOf, usePlace } from "./places";
import { SignIn } from "./SignIn";

const AgentPanel = lazy(() => import("../agent/AgentPanel"));

export function App() {
  const [hasAgent, setAgent] = useState(false);
  const caller = useCaller();
  const [isSignedOut, setSignedOut] = useState(false);
  useEffect(() => {
    const ask = () => setSignedOut(true);
    signIns.addEventListener("needed", ask);
    return () => signIns.removeEventListener("needed", ask);
  }, []);
  const signIn = <SignIn onDone={() => setSignedOut(false)} />;

  if (!caller.data) {
    const isRefused = caller.error instanceof Refusal && caller.error.status === 401;
    return (
      <main className="welcome">
        {isSignedOut || isRefused ? (
          <div className="card padded">{signIn}</div>
        ) : (
          <Loaded from={caller}>{() => null}</Loaded>
        )}
      </main>
    );
  }
  return (
    <>
      <a className="skip" href="#content">
        Skip to the content
      </a>
      <Navigation user={caller.data.user} onAgent={() => setAgent(!hasAgent)} />
      <div className="beside">
        <main id="content" tabIndex={-1}>
          <Views />
        </main>
        <Suspense>{hasAgent && <AgentPanel onClose={() => setAgent(false)} />}</Suspense>
      </div>
      {/* Above the page and not in its place, so that nothing typed there is lost. */}
      {isSignedOut && <Dialog title="Your sign-in has expired">{signIn}</Dialog>}
    </>
  );
}

function Views() {
  const { namespace } = usePlace();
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
          <Empty title="There is nothing at this address">
            <Link href={placeOf(namespace, "dags")}>Go to the DAGs</Link>
          </Empty>
        </Page>
      </Route>
    </Switch>
  );
}

function Home() {
  return (
    <Loaded from={useNamespaces()}>
      {({ namespaces: [only, ...others] }) => (
        <Redirect
          replace
          to={only ? placeOf(others.length ? "" : only.name, "dags") : "/namespaces"}
        />
      )}
    </Loaded>
  );
}
