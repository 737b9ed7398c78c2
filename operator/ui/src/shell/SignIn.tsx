import { useState } from "react";
import { apiUrl, request } from "../api/client";
import { useApiMutation } from "../api/queries";
import { Field, Form } from "../components/Form";
import { Logo } from "./Logo";

/** Asks for a Kubernetes token, which the server then keeps in a cookie. */
export function SignIn({ onDone }: { onDone: () => void }) {
  const [token, setToken] = useState("");
  const signIn = useApiMutation(async () => {
    const bareToken = token.replace(/^\s*Bearer\s/i, "").replace(/\s/g, "");
    const isPrintableAscii = /^[!-~]+$/.test(bareToken);
    if (!isPrintableAscii) throw new Error("That is not a token. Paste it again.");
    await request(apiUrl("/session"), {
      method: "POST",
      headers: { Authorization: `Bearer ${bareToken}` },
    });
    onDone();
  });
  return (
    <div className="stack">
      <h1 className="brand">
        <Logo /> kubedag
      </h1>
      <Form mutation={signIn} action="Sign in">
        <Field label="Kubernetes token">
          <input
            type="password"
            autoComplete="off"
            required
            value={token}
            onChange={(event) => setToken(event.target.value)}
          />
        </Field>
      </Form>
      <p className="muted">
        With a kubeconfig, <code>kubedag ui</code> signs you in. For a service account,{" "}
        <code>kubectl create token NAME</code> prints a token.
      </p>
    </div>
  );
}
