"""The routes of the REST API, one module for each topic.

A route's function name is public: it is in the OpenAPI operation ID, and it is the action in the
audit log. Its docstring is the operation's description.
"""
