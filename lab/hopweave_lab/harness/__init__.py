"""What tests and runs stand on: servers, child processes, a relay, a fake radio, sample packets."""
