-- The first thing that stands in the role's way, or null. $1 is 1 if the store has yet to be created
-- or upgraded: a complete one works for a role that owns nothing and may create nothing.

WITH needed (name, rights) AS (VALUES
    ('migrations', 'SELECT'),
    ('signals', 'SELECT'),
    ('audit', 'SELECT INSERT'),
    ('lists', 'SELECT INSERT DELETE'),
    ('list_sizes', 'SELECT INSERT UPDATE DELETE'),
    ('jobs', 'SELECT INSERT UPDATE DELETE'),
    ('records', 'SELECT INSERT UPDATE DELETE')
), found AS (
    SELECT
        quote_ident(current_user) AS role,
        string_agg(DISTINCT name, ', ') FILTER (WHERE NOT has_table_privilege(oid, privilege)) AS closed,
        string_agg(DISTINCT format('ALTER TABLE %s OWNER TO %I', name, current_user), '; ')
            FILTER (WHERE NOT pg_has_role(relowner, 'USAGE')) AS take_over
    FROM needed JOIN pg_class ON oid = to_regclass(name), unnest(string_to_array(rights, ' ')) AS privilege
)
SELECT CASE
    WHEN current_setting('transaction_read_only') = 'on' THEN
        'the database is read-only; name the primary in `store.url`, and turn `default_transaction_read_only` off'
    ELSE 'the role ' || role || ' in `store.url` may not ' || CASE
        WHEN current_schema() IS NULL THEN format(
            'create or see tables, since its search_path (%s) has no schema that it may use; '
            'for the schema public, have an admin run `GRANT USAGE, CREATE ON SCHEMA public TO %s`',
            current_setting('search_path'), role)
        WHEN closed IS NOT NULL THEN format(
            'use the store''s tables fully; have an admin run `GRANT SELECT, INSERT, UPDATE, DELETE ON %s TO %s`',
            closed, role)
        WHEN $1 = 0 THEN NULL
        WHEN NOT has_schema_privilege(current_schema(), 'CREATE') THEN format(
            'create tables; have an admin run `GRANT CREATE ON SCHEMA %I TO %s`', current_schema(), role)
        WHEN NOT has_language_privilege('plpgsql', 'USAGE') THEN format(
            'create functions; have an admin run `GRANT USAGE ON LANGUAGE plpgsql TO %s`', role)
        WHEN take_over IS NOT NULL THEN format(
            'create indexes and triggers on another role''s tables; have an admin run `%s`', take_over)
    END
END FROM found
