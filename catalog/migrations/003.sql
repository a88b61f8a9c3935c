-- "blocks" has the ids of the data blocks and then of the parity, and "length" is that of the parity.
-- Each of those blocks has the stripe's id as its layout. Its "refs" are -1 if it is kept only for
-- the stripe's sake. "live" counts the others. "due" is when the stripe should be coded again, or 0.
-- It is "thinned" once its blocks have lost the replicas that they had before.
CREATE TABLE stripes (
    id BIGINT PRIMARY KEY, tier TEXT NOT NULL, parity BIGINT NOT NULL, length BIGINT NOT NULL,
    blocks BLOB NOT NULL, live BIGINT NOT NULL, due BIGINT NOT NULL, thinned BIGINT NOT NULL
);
CREATE INDEX stripes_due ON stripes (id) WHERE due > 0;
CREATE INDEX stripes_unthinned ON stripes (id) WHERE thinned = 0;
CREATE INDEX stripes_by_width ON stripes (live, id);

CREATE INDEX blocks_replicated ON blocks (id) WHERE layout = 0;
-- The content that the block was written for, or 0 if that is not known.
ALTER TABLE blocks ADD COLUMN family BIGINT NOT NULL DEFAULT 0;
