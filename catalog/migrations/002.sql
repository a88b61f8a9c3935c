-- CRC64-NVME of the content id and the data. It is NULL until the backfill has reached the row.
ALTER TABLE inlines ADD COLUMN checksum BIGINT;

-- Names the node's file system while another node is on it too.
ALTER TABLE nodes ADD COLUMN shared_device TEXT;
-- The progress that the node is known to have stored. If it shows less, it was rolled back.
ALTER TABLE nodes ADD COLUMN noted BIGINT NOT NULL DEFAULT 0;
-- When that was last seen, or 0.
ALTER TABLE nodes ADD COLUMN rolled_back BIGINT NOT NULL DEFAULT 0;

-- Whether the block has all its copies, but in fewer zones than it could.
ALTER TABLE repairs ADD COLUMN crowded BIGINT NOT NULL DEFAULT 0;
