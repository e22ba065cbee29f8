-- The lists of records, for SQLite. `lists.rs` describes them, and `postgres.sql` must agree.

DROP TABLE IF EXISTS lists;
DROP TABLE IF EXISTS list_sizes;
DROP VIEW IF EXISTS listed;

CREATE TABLE lists (
    list TEXT NOT NULL,
    about TEXT NOT NULL,
    at BIGINT NOT NULL,
    key TEXT NOT NULL,
    kind TEXT NOT NULL,
    PRIMARY KEY (list, about, at, key)
) WITHOUT ROWID;

CREATE TABLE list_sizes (
    list TEXT NOT NULL,
    about TEXT NOT NULL,
    size BIGINT NOT NULL,
    newest_at BIGINT NOT NULL,
    PRIMARY KEY (list, about)
) WITHOUT ROWID;

-- The lists that each record belongs in. It is left out where `about` or `at` is null.
CREATE VIEW listed (list, about, at, key, kind) AS
SELECT 'reports', '', json_extract(value, '$.created_at'), key, kind
    FROM records WHERE kind = 'report' AND json_valid(value)
UNION ALL
SELECT 'reports', substr(coalesce(json_extract(value, '$.sender'), json_extract(value, '$.entity')), 1, 300),
        json_extract(value, '$.created_at'), key, kind
    FROM records WHERE kind = 'report' AND json_valid(value)
UNION ALL
SELECT 'open_reports', '', json_extract(value, '$.created_at'), key, kind
    FROM records WHERE kind = 'report' AND json_valid(value) AND json_extract(value, '$.closure') IS NULL
UNION ALL
SELECT 'inbox', substr(coalesce(json_extract(value, '$.sender'), json_extract(value, '$.entity')), 1, 300),
        json_extract(value, '$.created_at'), key, kind
    FROM records WHERE kind = 'report' AND json_valid(value) AND json_extract(value, '$.closure') IS NULL
        AND json_extract(value, '$.shadow_banned') IS NOT 1
UNION ALL
SELECT 'notices', '', json_extract(value, '$.created_at'), key, kind
    FROM records WHERE kind = 'notice_room' AND json_valid(value) AND json_extract(value, '$.genuine')
UNION ALL
SELECT 'notices', substr(json_extract(value, '$.recipient'), 1, 300), json_extract(value, '$.created_at'), key, kind
    FROM records WHERE kind = 'notice_room' AND json_valid(value) AND json_extract(value, '$.genuine')
UNION ALL
SELECT 'waiting_notices', '',
        CASE
            WHEN json_extract(value, '$.awaits') IS NOT NULL THEN json_extract(value, '$.awaits.reply.since')
            WHEN json_extract(value, '$.answered_at') > coalesce(json_extract(value, '$.released_singly_at'), 0)
                THEN json_extract(value, '$.answered_at')
        END, key, kind
    FROM records WHERE kind = 'notice_room' AND json_valid(value) AND json_extract(value, '$.genuine')
UNION ALL
SELECT json_extract(value, '$.outcome.result'), substr(key, 1, instr(key, ' @')), updated_at, key, kind
    FROM records WHERE kind = 'notice_delivery' AND json_valid(value)
        AND json_extract(value, '$.outcome.result') IN ('sent', 'failed');

-- A row that would hold a null is what `OR IGNORE` leaves out.
INSERT OR IGNORE INTO lists SELECT * FROM listed;
INSERT INTO list_sizes SELECT list, about, COUNT(*), MAX(at) FROM lists
    WHERE list IN ('inbox', 'sent', 'failed') GROUP BY list, about;
CREATE INDEX lists_by_key ON lists (key);
CREATE INDEX list_sizes_by_time ON list_sizes (list, newest_at, about);

CREATE TRIGGER list_grows AFTER INSERT ON lists WHEN NEW.list IN ('inbox', 'sent', 'failed') BEGIN
    INSERT INTO list_sizes VALUES (NEW.list, NEW.about, 1, NEW.at)
        ON CONFLICT (list, about) DO UPDATE SET size = size + 1, newest_at = max(newest_at, NEW.at);
END;

CREATE TRIGGER list_shrinks AFTER DELETE ON lists WHEN OLD.list IN ('inbox', 'sent', 'failed') BEGIN
    DELETE FROM list_sizes WHERE list = OLD.list AND about = OLD.about AND size = 1;
    UPDATE list_sizes
        SET size = size - 1, newest_at = (SELECT MAX(at) FROM lists WHERE list = OLD.list AND about = OLD.about)
        WHERE list = OLD.list AND about = OLD.about;
END;

CREATE TRIGGER record_added AFTER INSERT ON records
WHEN NEW.kind IN ('report', 'notice_room', 'notice_delivery') BEGIN
    DELETE FROM lists WHERE key = NEW.key AND kind = NEW.kind;
    INSERT INTO lists SELECT * FROM listed
        WHERE key = NEW.key AND kind = NEW.kind AND about IS NOT NULL AND at IS NOT NULL;
END;

CREATE TRIGGER record_changed AFTER UPDATE ON records
WHEN NEW.kind IN ('report', 'notice_room', 'notice_delivery') BEGIN
    DELETE FROM lists WHERE key = OLD.key AND kind = OLD.kind;
    INSERT INTO lists SELECT * FROM listed
        WHERE key = NEW.key AND kind = NEW.kind AND about IS NOT NULL AND at IS NOT NULL;
END;

CREATE TRIGGER record_removed AFTER DELETE ON records
WHEN OLD.kind IN ('report', 'notice_room', 'notice_delivery') BEGIN
    DELETE FROM lists WHERE key = OLD.key AND kind = OLD.kind;
END;
