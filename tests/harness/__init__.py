"""Real processes for tests, the fault run and the benchmark. Everything stays on loopback."""
