"""The agent: its routes, its turns, and its tools, which MCP offers too."""
