//! Buckets, versions, extents, replicas, keys and work queues, in SQL.
