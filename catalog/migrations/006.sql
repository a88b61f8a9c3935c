-- The webhooks and the other sites that the operator has defined.
CREATE TABLE targets (id BIGINT PRIMARY KEY, name TEXT NOT NULL UNIQUE, definition TEXT NOT NULL);

-- Changes that a target has yet to get. "queue" is the id of a webhook, or that of a bucket that is
-- replicated. The negated id of a bucket holds its versions that have failed, under their content ids.
-- Totals of kind 5 count each queue's rows, of kind 6 what it has delivered, and of kind 7 what it has dropped.
CREATE TABLE outbox (
    queue BIGINT NOT NULL, id BIGINT NOT NULL, bucket BIGINT NOT NULL, key BLOB NOT NULL,
    queued BIGINT NOT NULL, entry TEXT NOT NULL,
    PRIMARY KEY (queue, id)
) WITHOUT ROWID;
