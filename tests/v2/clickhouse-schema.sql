-- The table that `ipdmark trace --clickhouse` reads, for ClickHouse 18.16 and later:
--   ipdmark example clickhouse-schema.sql | clickhouse-client --multiquery
-- A shipper fills only `event`, with one line of a daemon's log. The other columns serve to find it again.
-- They come from patterns, since old servers cannot parse JSON. Users' text matches none, as its quotes are escaped.

CREATE DATABASE IF NOT EXISTS ipdmark;

CREATE TABLE IF NOT EXISTS ipdmark.events
(
    event String,
    event_type String MATERIALIZED extract(event, '"event_type": *"(\\w+)"'),
    time DateTime MATERIALIZED parseDateTimeBestEffortOrZero(extract(event, '"timestamp": *"([^"]*)"')),
    tag UInt32 MATERIALIZED if(event_type = 'selector', 0,
        reinterpretAsUInt32(reverse(unhex(extract(event, '"tag": *"0x([0-9a-f]{8})"'))))),

    -- Addresses, with IPv4 as ::ffff:192.0.2.2, and :: where an event has none.
    src FixedString(16) MATERIALIZED IPv6StringToNum(replaceRegexpOne(
        extract(concat(event, ' "src_ip":"::"'), '"src_ip": *"([0-9a-f.:]+)"'), '^(\\d+\\.)', '::ffff:\\1')),
    dest FixedString(16) MATERIALIZED IPv6StringToNum(replaceRegexpOne(
        extract(concat(event, ' "dest_ip":"::"'), '"dest_ip": *"([0-9a-f.:]+)"'), '^(\\d+\\.)', '::ffff:\\1')),

    -- When a mark began, and a number that its start and its end have in common.
    began DateTime MATERIALIZED if(event_type = 'mark_end',
        parseDateTimeBestEffortOrZero(extract(event, '"start": *"([^"]*)"')), time),
    mark UInt64 MATERIALIZED cityHash64(began, src, dest, extract(event, '"host": *"([^"]*)"'),
        extract(event, '"src_port": *(\\d+)'), extract(event, '"dest_port": *(\\d+)')),

    -- A number for the name of a mark's selector, or of the one that a `selector` event is about.
    selector UInt64 MATERIALIZED cityHash64(extract(event, '"(?:selector|name)": *"([^"]*)"'))
)
ENGINE = MergeTree
PARTITION BY toYYYYMM(time)
ORDER BY (tag, time)
SETTINGS index_granularity = 1024;
