"""The agent, and its tools, which MCP offers too."""
