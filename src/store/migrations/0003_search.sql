-- Indexes for reading the audit log and the jobs in pages. Records gain fields that format 2 would
-- drop. The tables in `src/store/lists` are no part of the format: they are made from the records
-- whenever a store lacks them.

DROP INDEX audit_by_time;
CREATE INDEX audit_by_time ON audit (at, id);
-- PostgreSQL refuses an index entry of more than about 2700 bytes, and an ID can be longer.
CREATE INDEX audit_by_actor ON audit (substr(actor, 1, 300), at, id);
CREATE INDEX audit_by_action ON audit (substr(action, 1, 300), at, id);
CREATE INDEX audit_by_subject ON audit (substr(subject, 1, 300), at, id);
CREATE INDEX jobs_by_age ON jobs (kind, created_at, id);
