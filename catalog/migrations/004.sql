-- What imports have copied. Each bucket that one has written to has a "ledger". "source" is the
-- version's id at the source, and "etag" and "modified" are as the source gave them. "id" and
-- "content" are those of the copy, and "content" is 0 once a lifecycle rule has removed it. "marks"
-- is a checksum of the metadata and tags that were copied, and "lock_marks" one of the lock. It is
-- "partial" if the source's tags or lock could not be read.
CREATE TABLE imported (
    ledger BIGINT NOT NULL, key BLOB NOT NULL, source TEXT NOT NULL, etag TEXT NOT NULL,
    modified BIGINT NOT NULL, id BIGINT NOT NULL, content BIGINT NOT NULL, marks BIGINT NOT NULL,
    lock_marks BIGINT NOT NULL, partial BIGINT NOT NULL,
    PRIMARY KEY (ledger, key, source)
) WITHOUT ROWID;

-- What an import could not carry over.
CREATE TABLE import_notes (
    run BIGINT NOT NULL, number BIGINT NOT NULL, note TEXT NOT NULL,
    PRIMARY KEY (run, number)
) WITHOUT ROWID;
