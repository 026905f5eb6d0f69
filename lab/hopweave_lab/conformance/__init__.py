"""The conformance kit: it checks a gateway or a controller against `docs/reference/protocol.md`."""
