"""The fault test of a cluster. `scripts/test-cluster --help` describes it."""
