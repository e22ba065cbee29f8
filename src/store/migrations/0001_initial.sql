-- The same statements run on SQLite and on PostgreSQL. Times are milliseconds since 1970.

CREATE TABLE records (
    kind TEXT NOT NULL,
    key TEXT NOT NULL,
    value TEXT NOT NULL,
    updated_at BIGINT NOT NULL,
    PRIMARY KEY (kind, key)
);
CREATE INDEX records_by_age ON records (kind, updated_at);

CREATE TABLE jobs (
    id TEXT PRIMARY KEY,
    kind TEXT NOT NULL,
    payload TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    -- When it may next be claimed: the end of its owner's lease, or of its back-off.
    due_at BIGINT NOT NULL,
    -- Empty while nobody runs it.
    owner TEXT NOT NULL,
    starts BIGINT NOT NULL,
    -- Zero until it has finished.
    finished_at BIGINT NOT NULL
);
CREATE INDEX jobs_due ON jobs (finished_at, kind, due_at);

CREATE TABLE audit (
    id TEXT PRIMARY KEY,
    at BIGINT NOT NULL,
    actor TEXT NOT NULL,
    action TEXT NOT NULL,
    subject TEXT NOT NULL
);
CREATE INDEX audit_by_time ON audit (at);

-- What NOTIFY is to PostgreSQL. Old rows are dropped.
CREATE TABLE signals (
    position BIGINT PRIMARY KEY,
    at BIGINT NOT NULL,
    message TEXT NOT NULL
);
