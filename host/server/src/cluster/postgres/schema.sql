-- Version 1. docs/formats/cluster.md says what each column holds.
CREATE TABLE ringsum_head (
    version    integer NOT NULL,
    cluster    bigint  NOT NULL,
    server_key bytea   NOT NULL,
    len        bigint  NOT NULL DEFAULT 0,
    token      bigint  NOT NULL DEFAULT 0,
    clock      bigint  NOT NULL DEFAULT 0,
    beat       bigint  NOT NULL DEFAULT 0,
    paused     bigint  NOT NULL DEFAULT 0
);
CREATE TABLE ringsum_log (
    seq   bigint   PRIMARY KEY,
    prior bigint   NOT NULL,
    kind  smallint NOT NULL,
    round bigint   NOT NULL,
    at    bigint   NOT NULL,
    bytes bytea    NOT NULL
);
CREATE INDEX ON ringsum_log (kind, round, seq);
CREATE TABLE ringsum_jobs (
    round    bigint,
    job      integer,
    attempts integer     NOT NULL DEFAULT 0,
    expires  timestamptz NOT NULL DEFAULT '-infinity',
    object   bigint,
    PRIMARY KEY (round, job)
);
CREATE UNLOGGED TABLE ringsum_nodes (
    node bigint      PRIMARY KEY,
    seen timestamptz NOT NULL,
    post bytea       NOT NULL
);
