-- No table changes. Records gain kinds and fields that format 1 would misread, so a release that
-- knows only format 1 must refuse this store. Records of format 1 are read as they are.
SELECT 1;
