-- One text serves both databases: PostgreSQL reads BLOB as BYTEA and drops WITHOUT ROWID, and
-- SQLite reads "BIGINT PRIMARY KEY" as its row id. Times are milliseconds since the epoch, flags
-- are 0 or 1, and ids come from one increasing sequence.

CREATE TABLE meta (name TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;

CREATE TABLE accounts (
    id TEXT PRIMARY KEY, name TEXT NOT NULL UNIQUE, email TEXT, sla TEXT, created BIGINT NOT NULL
) WITHOUT ROWID;

-- A revoked key keeps its row, so that a config file cannot revive it.
CREATE TABLE access_keys (
    id TEXT PRIMARY KEY, account TEXT NOT NULL, wrapped_secret BLOB NOT NULL, policy TEXT, sla TEXT,
    expires BIGINT, created BIGINT NOT NULL, configured BIGINT NOT NULL, revoked BIGINT NOT NULL
) WITHOUT ROWID;

CREATE TABLE buckets (
    id BIGINT PRIMARY KEY, name TEXT NOT NULL UNIQUE, owner TEXT NOT NULL, created BIGINT NOT NULL,
    settings TEXT NOT NULL
);

-- "place" is the negated version id, so that a key's newest version comes first.
-- "superseded" is 0 for the latest version, and otherwise the time when it ceased to be.
CREATE TABLE versions (
    bucket BIGINT NOT NULL, key BLOB NOT NULL, place BIGINT NOT NULL, is_null BIGINT NOT NULL,
    superseded BIGINT NOT NULL, marker BIGINT NOT NULL, size BIGINT NOT NULL, etag TEXT NOT NULL,
    modified BIGINT NOT NULL, owner TEXT NOT NULL, tier TEXT NOT NULL, content BIGINT NOT NULL,
    inline BIGINT NOT NULL, attributes TEXT NOT NULL,
    PRIMARY KEY (bucket, key, place)
) WITHOUT ROWID;

-- An upload's id becomes the content id of its object.
CREATE TABLE uploads (
    bucket BIGINT NOT NULL, key BLOB NOT NULL, id BIGINT NOT NULL, initiated BIGINT NOT NULL,
    owner TEXT NOT NULL, tier TEXT NOT NULL, attributes TEXT NOT NULL,
    PRIMARY KEY (bucket, key, id)
) WITHOUT ROWID;

-- The parts of an upload, and then of its object, when "start" is set and "content" is empty.
CREATE TABLE parts (
    upload BIGINT NOT NULL, number BIGINT NOT NULL, start BIGINT NOT NULL, size BIGINT NOT NULL,
    etag TEXT NOT NULL, checksum TEXT, modified BIGINT NOT NULL, content BIGINT NOT NULL,
    PRIMARY KEY (upload, number)
) WITHOUT ROWID;

CREATE TABLE inlines (content BIGINT PRIMARY KEY, data BLOB NOT NULL);

-- Keyed by where an extent ends, so that a range read seeks to its first extent.
CREATE TABLE extents (
    content BIGINT NOT NULL, stop BIGINT NOT NULL, length BIGINT NOT NULL, block BLOB NOT NULL,
    skip BIGINT NOT NULL,
    PRIMARY KEY (content, stop)
) WITHOUT ROWID;

-- Layout 0 is whole replicas. "refs" counts extents. A block with none is collected after
-- "keep_until", unless a snapshot older than the id in "released" is kept.
CREATE TABLE blocks (
    id BLOB PRIMARY KEY, layout BIGINT NOT NULL, length BIGINT NOT NULL, encrypted BIGINT NOT NULL,
    tier TEXT NOT NULL, formula BIGINT NOT NULL, bound BIGINT NOT NULL, refs BIGINT NOT NULL,
    keep_until BIGINT NOT NULL, released BIGINT NOT NULL
) WITHOUT ROWID;
CREATE INDEX blocks_unreferenced ON blocks (keep_until) WHERE refs = 0;

CREATE TABLE replicas (
    block BLOB NOT NULL, node BIGINT NOT NULL, generation BIGINT NOT NULL, state BIGINT NOT NULL,
    spare BIGINT NOT NULL,
    PRIMARY KEY (block, node, generation)
) WITHOUT ROWID;
CREATE INDEX replicas_by_node ON replicas (node, block, generation);
CREATE INDEX replicas_spare ON replicas (block) WHERE spare = 1;

-- A removed node keeps its row, so that a config file cannot revive it.
CREATE TABLE nodes (
    id BIGINT PRIMARY KEY, name TEXT NOT NULL UNIQUE, location TEXT NOT NULL, zone TEXT,
    tier TEXT NOT NULL, capacity BIGINT, wrapped_options BLOB, state BIGINT NOT NULL,
    lost BIGINT NOT NULL, adopting BIGINT NOT NULL, progress BIGINT NOT NULL
);

-- Running totals of buckets (kind 0) and nodes (kind 1). Writers that run at once use different
-- shards.
CREATE TABLE totals (
    kind BIGINT NOT NULL, id BIGINT NOT NULL, shard BIGINT NOT NULL, bytes BIGINT NOT NULL,
    items BIGINT NOT NULL,
    PRIMARY KEY (kind, id, shard)
) WITHOUT ROWID;

CREATE TABLE repairs (
    block BLOB PRIMARY KEY, copies BIGINT NOT NULL, due BIGINT NOT NULL, owed BIGINT NOT NULL,
    stamp BIGINT NOT NULL
) WITHOUT ROWID;
CREATE INDEX repairs_by_urgency ON repairs (copies, due);

-- Replicas that the catalog has forgotten and a node still has to delete.
CREATE TABLE removals (
    node BIGINT NOT NULL, due BIGINT NOT NULL, block BLOB NOT NULL, generation BIGINT NOT NULL,
    PRIMARY KEY (node, due, block, generation)
) WITHOUT ROWID;

CREATE TABLE quarantine (
    node BIGINT NOT NULL, block BLOB NOT NULL, generation BIGINT NOT NULL, size BIGINT NOT NULL,
    PRIMARY KEY (node, block, generation)
) WITHOUT ROWID;

-- A snapshot's id is also the content id of its own blocks.
CREATE TABLE snapshots (
    id BIGINT PRIMARY KEY, taken BIGINT NOT NULL, complete BIGINT NOT NULL, pins BIGINT NOT NULL
);

CREATE TABLE leases (
    name TEXT PRIMARY KEY, holder TEXT NOT NULL, token BIGINT NOT NULL, expires BIGINT NOT NULL
) WITHOUT ROWID;

CREATE TABLE decisions (id BIGINT PRIMARY KEY, entry TEXT NOT NULL);
