"""How payloads reach neighbours, and what that costs."""
