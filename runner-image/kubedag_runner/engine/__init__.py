"""Runs a plan: its graph, its steps, its handlers and its sub-DAGs.

Start at `run.Run.execute`. It prepares the run with `setup`, and gives the steps to `graph`, which
calls `step.execute_step` for each one. That makes a `step_try.StepTry` for every try, which calls
the step type in the `steps` package.

An *attempt* is one execution of a run, so `kubedag retry` makes a new one. A *try* is one execution
of a step, so a `retry_policy` makes a new one.
"""
