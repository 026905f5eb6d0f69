"""What crossed between the gateways and the broker: bytes, waste and delay."""
