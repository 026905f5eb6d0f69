"""Per-packet state in Redis. The layout is in docs/explanation/architecture.md."""
