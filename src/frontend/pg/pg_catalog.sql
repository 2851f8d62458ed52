-- As much of PostgreSQL's catalog as clients read to list tables and columns.
ATTACH ':memory:' AS information_schema;

CREATE TABLE pg_namespace(oid INT, nspname TEXT, nspowner INT DEFAULT 10, nspacl TEXT);
INSERT INTO pg_namespace(oid, nspname) VALUES (11, 'pg_catalog'), (2200, 'public'), (13000, 'information_schema');

CREATE TABLE pg_am(oid INT, amname TEXT);
CREATE TABLE pg_tablespace(oid INT, spcname TEXT);
CREATE TABLE pg_attrdef(oid INT, adrelid INT, adnum INT, adbin TEXT);
CREATE TABLE pg_description(objoid INT, classoid INT, objsubid INT, description TEXT);
CREATE TABLE pg_index(indexrelid INT, indrelid INT, indisprimary INT, indisunique INT, indkey TEXT);
CREATE TABLE pg_constraint(oid INT, conname TEXT, conrelid INT, confrelid INT, contype TEXT, conkey TEXT);
CREATE TABLE pg_settings(name TEXT, setting TEXT);

CREATE TABLE pg_roles(oid INT, rolname TEXT);
INSERT INTO pg_roles VALUES (10, 'trawl');

CREATE TABLE pg_database(
    oid INT DEFAULT 1, datname TEXT, datdba INT DEFAULT 10, encoding INT DEFAULT 6, datcollate TEXT DEFAULT 'C',
    datctype TEXT DEFAULT 'C', datlocprovider TEXT DEFAULT 'c', daticulocale TEXT, datacl TEXT,
    datallowconn INT DEFAULT 1, datistemplate INT DEFAULT 0
);

CREATE TABLE pg_collation(oid INT, collname TEXT);
INSERT INTO pg_collation VALUES (100, 'BINARY'), (101, 'NOCASE'), (102, 'RTRIM');

CREATE TABLE pg_type(
    oid INT, typname TEXT, typlen INT, spelled TEXT, typnamespace INT DEFAULT 11, typtype TEXT DEFAULT 'b',
    typcollation INT DEFAULT 100, typarray INT DEFAULT 0, typelem INT DEFAULT 0, typbasetype INT DEFAULT 0,
    typrelid INT DEFAULT 0, typtypmod INT DEFAULT -1, typnotnull INT DEFAULT 0, typdelim TEXT DEFAULT ','
);
INSERT INTO pg_type(oid, typname, typlen, spelled)
VALUES (17, 'bytea', -1, 'bytea'), (20, 'int8', 8, 'bigint'), (25, 'text', -1, 'text'), (701, 'float8', 8, 'double precision');

CREATE TABLE pg_class(
    oid INT, relname TEXT, relkind TEXT, relnamespace INT DEFAULT 2200, relowner INT DEFAULT 10, relam INT DEFAULT 0,
    relchecks INT DEFAULT 0, relhasindex INT DEFAULT 0, relhasrules INT DEFAULT 0, relhastriggers INT DEFAULT 0,
    relrowsecurity INT DEFAULT 0, relforcerowsecurity INT DEFAULT 0, relispartition INT DEFAULT 0,
    reltablespace INT DEFAULT 0, reloftype INT DEFAULT 0, reltoastrelid INT DEFAULT 0, reltuples REAL DEFAULT -1,
    relpersistence TEXT DEFAULT 'p', relreplident TEXT DEFAULT 'd', reloptions TEXT, relacl TEXT, definition TEXT
);

CREATE TABLE pg_attribute(
    attrelid INT, attname TEXT, attnum INT, atttypid INT, attcollation INT, atttypmod INT DEFAULT -1,
    attlen INT DEFAULT -1, attnotnull INT DEFAULT 0, atthasdef INT DEFAULT 0, attisdropped INT DEFAULT 0,
    attidentity TEXT DEFAULT '', attgenerated TEXT DEFAULT '', attstorage TEXT DEFAULT 'p',
    attcompression TEXT DEFAULT '', attstattarget INT DEFAULT -1
);

CREATE VIEW pg_tables AS
SELECT 'public' AS schemaname, relname AS tablename, 'trawl' AS tableowner FROM pg_class WHERE relkind = 'r';
CREATE VIEW pg_views AS
SELECT 'public' AS schemaname, relname AS viewname, 'trawl' AS viewowner, definition FROM pg_class WHERE relkind = 'v';

CREATE TABLE information_schema.schemata(catalog_name TEXT, schema_name TEXT, schema_owner TEXT);
CREATE TABLE information_schema.tables(table_catalog TEXT, table_schema TEXT, table_name TEXT, table_type TEXT);
CREATE TABLE information_schema.views(table_catalog TEXT, table_schema TEXT, table_name TEXT, view_definition TEXT);
CREATE TABLE information_schema.columns(
    table_catalog TEXT, table_schema TEXT, table_name TEXT, column_name TEXT, ordinal_position INT, data_type TEXT,
    udt_name TEXT, is_nullable TEXT DEFAULT 'YES', column_default TEXT, character_maximum_length INT,
    numeric_precision INT, numeric_scale INT, collation_name TEXT
);
CREATE TABLE information_schema.table_constraints(
    constraint_catalog TEXT, constraint_schema TEXT, constraint_name TEXT, constraint_type TEXT,
    table_catalog TEXT, table_schema TEXT, table_name TEXT
);
CREATE TABLE information_schema.key_column_usage(
    constraint_catalog TEXT, constraint_schema TEXT, constraint_name TEXT,
    table_catalog TEXT, table_schema TEXT, table_name TEXT, column_name TEXT, ordinal_position INT
);
