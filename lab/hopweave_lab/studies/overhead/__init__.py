"""`hopweave overhead`: what each policy costs on the backhaul, beside today's forwarders."""
