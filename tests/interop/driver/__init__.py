"""Runs outside Kafka clients against a broker. Start it through scripts/interop."""
