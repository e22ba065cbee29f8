-- The lists of records, for PostgreSQL. `lists.rs` describes them, and `sqlite.sql` must agree.
-- Only the triggers depend on `records`, so `pg_restore --clean` can drop it for an older dump.

LOCK TABLE records IN SHARE ROW EXCLUSIVE MODE;
DROP TABLE IF EXISTS lists, list_sizes;

CREATE TABLE lists (
    list TEXT NOT NULL,
    about TEXT NOT NULL,
    at BIGINT NOT NULL,
    key TEXT NOT NULL,
    kind TEXT NOT NULL
);

CREATE TABLE list_sizes (
    list TEXT NOT NULL,
    about TEXT NOT NULL,
    size BIGINT NOT NULL,
    newest_at BIGINT NOT NULL,
    PRIMARY KEY (list, about)
);

-- The lists that a record belongs in.
CREATE OR REPLACE FUNCTION lists_of(kind TEXT, key TEXT, value TEXT, updated_at BIGINT)
RETURNS TABLE (list TEXT, about TEXT, at BIGINT) LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    -- PostgreSQL's JSON cannot hold a null character. Backslashes are respelt first, since the text
    -- after one can look like that character's escape.
    fields JSONB := replace(replace(value, E'\\\\', E'\\u005c'), E'\\u0000', ' ')::JSONB;
    created_at BIGINT := fields ->> 'created_at';
    answered_at BIGINT := fields ->> 'answered_at';
    waiting_since BIGINT := fields #>> '{awaits,reply,since}';
    subject TEXT := substr(coalesce(fields ->> 'sender', fields ->> 'entity'), 1, 300);
    is_open BOOLEAN := fields ->> 'closure' IS NULL;
    is_shadow_banned BOOLEAN := coalesce(fields ->> 'shadow_banned', 'false');
BEGIN
    IF kind = 'report' THEN
        RETURN QUERY VALUES
            ('reports', '', created_at),
            ('reports', subject, created_at),
            ('open_reports', '', CASE WHEN is_open THEN created_at END),
            ('inbox', subject, CASE WHEN is_open AND NOT is_shadow_banned THEN created_at END);
    ELSIF kind = 'notice_room' AND fields ->> 'genuine' = 'true' THEN
        IF fields ->> 'awaits' IS NULL AND answered_at > coalesce((fields ->> 'released_singly_at')::BIGINT, 0) THEN
            waiting_since := answered_at;
        END IF;
        RETURN QUERY VALUES
            ('notices', '', created_at),
            ('notices', substr(fields ->> 'recipient', 1, 300), created_at),
            ('waiting_notices', '', waiting_since);
    ELSIF kind = 'notice_delivery' AND fields #>> '{outcome,result}' IN ('sent', 'failed') THEN
        RETURN QUERY VALUES (fields #>> '{outcome,result}', substr(key, 1, strpos(key, ' @')), updated_at);
    END IF;
END $$;

INSERT INTO lists
    SELECT list, about, at, key, kind FROM records, lists_of(kind, key, value, updated_at)
    WHERE kind IN ('report', 'notice_room', 'notice_delivery') AND about IS NOT NULL AND at IS NOT NULL;
INSERT INTO list_sizes SELECT list, about, COUNT(*), MAX(at) FROM lists
    WHERE list IN ('inbox', 'sent', 'failed') GROUP BY list, about;
ALTER TABLE lists ADD PRIMARY KEY (list, about, at, key);
CREATE INDEX lists_by_key ON lists (key);
CREATE INDEX list_sizes_by_time ON list_sizes (list, newest_at, about);

CREATE OR REPLACE FUNCTION resize_list() RETURNS TRIGGER LANGUAGE plpgsql AS $$
BEGIN
    IF TG_OP = 'INSERT' THEN
        INSERT INTO list_sizes VALUES (NEW.list, NEW.about, 1, NEW.at) ON CONFLICT (list, about)
            DO UPDATE SET size = list_sizes.size + 1, newest_at = greatest(list_sizes.newest_at, NEW.at);
        RETURN NULL;
    END IF;
    -- This locks the row, so the next statements see every other replica's change to the list.
    UPDATE list_sizes SET size = size - 1 WHERE list = OLD.list AND about = OLD.about;
    DELETE FROM list_sizes WHERE list = OLD.list AND about = OLD.about AND size = 0;
    UPDATE list_sizes
        SET newest_at = (SELECT coalesce(MAX(at), 0) FROM lists WHERE list = OLD.list AND about = OLD.about)
        WHERE list = OLD.list AND about = OLD.about AND newest_at = OLD.at;
    RETURN NULL;
END $$;

CREATE TRIGGER list_grows AFTER INSERT ON lists
    FOR EACH ROW WHEN (NEW.list IN ('inbox', 'sent', 'failed')) EXECUTE FUNCTION resize_list();
CREATE TRIGGER list_shrinks AFTER DELETE ON lists
    FOR EACH ROW WHEN (OLD.list IN ('inbox', 'sent', 'failed')) EXECUTE FUNCTION resize_list();

-- A plan that was made while the tables were small must not go on scanning them.
CREATE OR REPLACE FUNCTION list_record() RETURNS TRIGGER LANGUAGE plpgsql SET enable_seqscan = off AS $$
BEGIN
    IF TG_OP <> 'INSERT' THEN
        DELETE FROM lists WHERE key = OLD.key AND kind = OLD.kind;
    END IF;
    IF TG_OP <> 'DELETE' THEN
        INSERT INTO lists
            SELECT list, about, at, NEW.key, NEW.kind FROM lists_of(NEW.kind, NEW.key, NEW.value, NEW.updated_at)
            WHERE about IS NOT NULL AND at IS NOT NULL;
    END IF;
    RETURN NULL;
END $$;

CREATE TRIGGER record_written AFTER INSERT OR UPDATE ON records
    FOR EACH ROW WHEN (NEW.kind IN ('report', 'notice_room', 'notice_delivery')) EXECUTE FUNCTION list_record();
CREATE TRIGGER record_removed AFTER DELETE ON records
    FOR EACH ROW WHEN (OLD.kind IN ('report', 'notice_room', 'notice_delivery')) EXECUTE FUNCTION list_record();

ANALYZE lists, list_sizes;
