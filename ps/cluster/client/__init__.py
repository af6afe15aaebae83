"""Clients of a server's jobs: one that blocks, and the same for asyncio."""
