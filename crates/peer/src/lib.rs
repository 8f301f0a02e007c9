//! Authenticated connections between the nodes of a cluster.
