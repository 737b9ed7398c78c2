import { useState } from "react";
import { address, request } from "../api/client";
import { useChange } from "../api/queries";
import { Field, Form } from "../parts/Form";
import { Logo } from "./Logo";

export function SignIn({ onDone }: { onDone: () => void }) {
  const [token, setToken] = useState("");
  const signIn = useChange(async () => {
    const plain = token.replace(/^\s*Bearer\s/i, "").replace(/\s/g, "");
    if (!/^[!-~]+$/.test(plain)) throw new Error("That is not a token. Paste it again.");
    await request(address("/session"), {
      method: "POST",
      headers: { Authorization: `Bearer ${plain}` },
    });
    onDone();
  });
  return (
    <div className="stack">
      <h1 className="brand">
        <Logo /> kubedag
      </h1>
      <Form change={signIn} action="Sign in">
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
