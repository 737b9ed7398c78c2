"""DAGs as the server shows them."""
