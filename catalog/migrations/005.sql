-- A listing need not pass over old versions and delete markers. Both databases would rather read the primary key,
-- so the listing asks for an expression that only this index has.
CREATE INDEX versions_current ON versions ((bucket + 0), key) WHERE superseded = 0 AND marker = 0;

-- Collection need not pass over the blocks that a snapshot keeps.
CREATE INDEX blocks_released ON blocks (released) WHERE refs = 0;

-- Running totals of the repair queue. Kind 3 has, for each number of copies, the bytes that are owed
-- and the blocks. Kind 4 counts those that are crowded.
INSERT INTO totals (kind, id, shard, bytes, items)
    SELECT 3, copies, 0, SUM(owed), COUNT(*) FROM repairs GROUP BY copies;
INSERT INTO totals (kind, id, shard, bytes, items)
    SELECT 4, 0, 0, 0, COUNT(*) FROM repairs WHERE crowded = 1 GROUP BY crowded;

-- The parts up to number "joined" have their "start", and their extents belong to the upload's own id.
-- "joined_marks" is a checksum of which parts those are.
ALTER TABLE uploads ADD COLUMN joined BIGINT NOT NULL DEFAULT 0;
ALTER TABLE uploads ADD COLUMN joined_marks BIGINT NOT NULL DEFAULT 0;
