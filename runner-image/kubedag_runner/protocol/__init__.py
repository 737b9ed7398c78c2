"""What the control plane and a run's pod say to each other. Both sides import this package.

A team's image may hold an older runner than the control plane, and during an upgrade a newer runner
may meet the older server. So a field is never renamed or removed, a new field has a default, and
both sides ignore the fields that they do not know. Code decides by status codes and reason codes.
Messages are for people.

Every run pays for the runner's imports. `arguments`, `endpoints` and `uploads` are all that a plain
run needs, and they hold no pydantic model. The runner imports the other modules on first use.
"""
